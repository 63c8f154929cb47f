#!/bin/sh
# The recipe of checkpoints/pyramid-1.pt. Usage: training/pyramid-1.sh DATA/train OUTPUT_FOLDER
# The prior and the restorer depend only on the matcher, so their order is free.
set -eu
data=$1 out=$2
train() {
    dmvc train prior "$data/stereo_hd" "$data/stereo" "$data/multiview" --textures "$data/photos" --codec pyramid --cached "$@"
}
train --part matcher --steps 3200 --learning-rate 0.006 -o "$out/matcher.pt"
train --part prior --steps 23500 --learning-rate 0.0025 --start "$out/matcher.pt" -o "$out/prior.pt"
train --part restorer --steps 13500 --learning-rate 0.0025 --start "$out/prior.pt" -o "$out/pyramid-1.pt"
