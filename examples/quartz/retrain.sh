#!/bin/sh
# Samples pairs from in.reference and trains run/model.pt. If it is stopped, run it again.
set -e
cd "$(dirname "$0")"
test -f data/train.yaml || trajcast sample in.reference -o data --workers 2 \
    --timestep 30 --temperature 270 300 330 360 \
    --pairs 10000 --held-out-pairs 200 --spacing 15 --segment 1900 --equilibration 2000
trajcast train train.yaml
