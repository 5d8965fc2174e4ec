"""What a run writes while it goes: signals, envelopes and checkpoints, in its folder."""
