#!/usr/bin/env bash
# The recipe of checkpoints/sphere-1.pt. Usage: training/sphere-1.sh TRAIN_FOLDER OUTPUT
# TRAIN_FOLDER holds panorama/; checkpoints/README.md lists its pictures.
set -euo pipefail

dmvc train dictionary "$1/panorama" -o "$2" --objective energy --steps 160 --validate-every 160
