#!/usr/bin/env bash
# The recipe of checkpoints/motion-1.pt. Usage: training/motion-1.sh TRAIN_FOLDER OUTPUT
# TRAIN_FOLDER holds stereo/, multiview/ and panorama/; checkpoints/README.md lists their scenes.
set -euo pipefail
data=("$1/stereo" "$1/multiview" --textures "$1/panorama" --motion --validate-every 250)

dmvc train prior "${data[@]}" -o "$2" --start stereo-1 --steps 5500 --learning-rate 0.0012
