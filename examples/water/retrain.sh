#!/bin/sh
# Samples pairs from in.reference and trains balanced/model.pt. If it is stopped, run it again.
set -e
cd "$(dirname "$0")"
test -f data/train.yaml || trajcast sample in.reference -o data --workers 2 \
    --timestep 5 --temperature 285 300 320 345 \
    --pairs 10000 --held-out-pairs 200 --spacing 15 --segment 1900 --equilibration 2000
test -f chains/train.yaml || trajcast sample in.reference -o chains --workers 2 \
    --timestep 5 --temperature 285 300 320 345 --seed 1 \
    --pairs 8000 --held-out-pairs 100 --spacing 5 --segment 250 --equilibration 2000
test -f at300/train.yaml || trajcast sample in.reference -o at300 --workers 2 \
    --timestep 5 --temperature 300 --seed 2 \
    --pairs 120 --held-out-pairs 1 --spacing 100 --segment 100 --equilibration 2000
trajcast train train.yaml
trajcast train balance.yaml
