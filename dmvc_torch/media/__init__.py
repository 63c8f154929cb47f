"""Other people's files: pictures, clips, calibrations, pose tables and manifests."""
