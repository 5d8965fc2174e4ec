"""From a plan to a results folder: master, recording and checkpoints."""
