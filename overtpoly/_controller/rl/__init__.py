"""Controllers from PyTorch and Stable-Baselines3. Those packages load only when one is asked for."""
