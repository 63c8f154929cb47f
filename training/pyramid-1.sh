#!/bin/sh
# The recipe of checkpoints/pyramid-1.pt. Usage: training/pyramid-1.sh DATA/train OUTPUT_FOLDER
# The networks for pictures come first, and then those for frames.
set -eu
data=$1 out=$2 start=random
train() {
    part=$1 steps=$2 rate=$3 name=$4
    shift 4
    dmvc train prior "$data/stereo_hd" "$data/stereo" "$data/multiview" "$@" --textures "$data/photos" \
        --cached --part "$part" --steps "$steps" --learning-rate "$rate" --start "$start" -o "$out/$name.pt"
    start=$out/$name.pt
}
train matcher 3200 0.006 matcher
train prior 23500 0.0025 picture-prior
train restorer 13500 0.0025 picture-restorer
train motion 1600 0.006 motion "$data/video" --motion
train prior 17000 0.002 prior "$data/video" --motion
train restorer 6000 0.002 pyramid-1 "$data/video" --motion
