import os

import torch

# The tensors are small, so more threads only fight the other test processes.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"  # for notebooks and commands
