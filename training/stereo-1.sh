#!/usr/bin/env bash
# The recipe of checkpoints/stereo-1.pt. Usage: training/stereo-1.sh TRAIN_FOLDER OUTPUT
# TRAIN_FOLDER holds stereo/, multiview/ and panorama/; checkpoints/README.md lists their scenes.
set -euo pipefail
data=("$1/stereo" "$1/multiview" --textures "$1/panorama" --learning-rate 0.0015)

dmvc train prior "${data[@]}" -o "$2.first" --steps 5000
dmvc train prior "${data[@]}" -o "$2" --start "$2.first" --steps 6500 --batch-size 15 --validate-every 250
