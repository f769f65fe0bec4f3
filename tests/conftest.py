import torch

# The tensors are small, so more threads only fight the other test processes.
torch.set_num_threads(1)
