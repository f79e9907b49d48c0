"""What has no physics in it: compiling, devices, threads, numerics and safe writing."""
