#!/bin/sh
# Samples pairs from in.reference and trains balanced/model.pt. If it is stopped, run it again.
set -e
cd "$(dirname "$0")"
test -f data/train.yaml || trajcast sample in.reference -o data --workers 2 \
    --timestep 5 --temperature 285 300 320 345 \
    --pairs 10000 --held-out-pairs 200 --spacing 15 --segment 1900 --equilibration 2000
test -f hot/train.yaml || trajcast sample in.reference -o hot --workers 2 \
    --timestep 5 --temperature 450 --seed 1 \
    --pairs 1500 --held-out-pairs 30 --spacing 10 --segment 500 --equilibration 500
trajcast train train.yaml
trajcast train balance.yaml
