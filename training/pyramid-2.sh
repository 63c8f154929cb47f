#!/bin/sh
# The recipe of checkpoints/pyramid-2.pt. Usage: training/pyramid-2.sh DATA/train OUTPUT_FOLDER
# It trains pyramid-1's prior further, grows the networks for pictures from it, and then trains each part.
set -eu
data=$1 out=$2 start=pyramid-1
train() {
    part=$1 steps=$2 rate=$3 name=$4
    shift 4
    dmvc train prior "$data/stereo_hd" "$data/stereo" "$data/multiview" "$@" --textures "$data/photos" --cached \
        --bfloat16 --part "$part" --steps "$steps" --learning-rate "$rate" --start "$start" -o "$out/$name.pt"
    start=$out/$name.pt
}
train prior 20000 0.001 longer
python "$(dirname "$0")/grow.py" "$start" "$out/grown.pt"
start=$out/grown.pt
train prior 7500 0.0015 picture-prior
train restorer 12500 0.0015 picture-restorer
train prior 6000 0.0007 picture-prior-again --seed 3
train restorer 7000 0.0008 picture-restorer-again --seed 3
train prior 6000 0.001 frame-prior "$data/video" --motion
python -c "import sys, dmvc_torch as d; d.save_prior(d.load_prior(sys.argv[1]).half(), sys.argv[2])" "$start" "$out/pyramid-2.pt"
