"""The `em` codec: Chen, Varodayan, Flierl and Girod's decoder, which learns disparities while it decodes."""
