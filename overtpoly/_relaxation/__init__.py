"""The affine relaxation of the whole loop, batched over cells of the initial set, and its refinement."""
