"""Running a Lightning module for a number of steps, with TensorBoard, snapshots and several processes."""
