"""Any file of poses as cameras: a reconstruction, a trajectory or a table."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from dmvc_torch.media.calibration.pose_tables import read_pose_table
from dmvc_torch.media.calibration.reconstructions import read_reconstruction
from dmvc_torch.sideinfo.cameras import CameraModel
from dmvc_torch.sphere.epipolar import Pose

Located = tuple[CameraModel, str]  # with its place in the file, for messages


def read_poses(path: Path) -> list[list[Located]]:
    """List the cameras of each scene. Those of a table are panoramas."""
    if (found := read_reconstruction(path)) is not None:
        return [[(camera, str(path)) for camera in scene] for scene in found]
    scenes = defaultdict(list)
    for row in read_pose_table(path):
        back = (Pose.of(*row.pose).rotation.numpy() if row.rotation is None else row.rotation).T
        camera = replace(
            CameraModel.panorama(), name=row.name, rotation=back, translation=-back @ np.array(row.pose[:3])
        )
        scenes[row.scene].append((camera, row.where))
    return list(scenes.values())
