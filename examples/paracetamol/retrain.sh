#!/bin/sh
# Samples pairs from in.reference and trains balanced/model.pt. If it is stopped, run it again.
set -e
cd "$(dirname "$0")"
test -f data/train.yaml || trajcast sample in.reference -o data --workers 2 \
    --timestep 7 --temperature 260 300 300 340 400 \
    --pairs 60000 --spacing 30 --segment 1000
test -f chains/train.yaml || trajcast sample in.reference -o chains --workers 2 \
    --timestep 7 --temperature 260 300 300 340 400 --seed 1 \
    --pairs 60000 --spacing 7 --segment 280
trajcast train train.yaml
trajcast train balance.yaml
