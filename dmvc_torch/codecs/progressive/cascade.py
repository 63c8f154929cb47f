"""How finely each frame of a clip is coded. Streams store the result, so this may change."""

from dmvc_torch.formats.h264 import QPS

# What a frame passes on is worth more than what it shows, so the more frames lean on it, the finer it is coded.
# In points of quality, by height. Found on rendered clips with a GOP of 8, where the optimum is flat.
_CASCADE = (-29, -16, -5, 0, 3, 5, 6)
_KEY_LEAD = 5  # points above the clip's quality
_KEY_QP, _QP_PER_POINT = 43.0, 0.3  # at quality 0; six QPs halve the step, as 20 points do


def group_quality(quality: int, height: int, gop: int) -> int:
    own, key = (_CASCADE[min(each, len(_CASCADE) - 1)] for each in (height, (gop - 1).bit_length()))
    return min(max(quality + _KEY_LEAD + own - key, 1), 100)


def key_qp(quality: int) -> int:
    return min(max(round(_KEY_QP - _QP_PER_POINT * quality), QPS[0]), QPS[1])
