"""The stages that one process and a cluster share: the intake, the snapshotter and the publisher."""
