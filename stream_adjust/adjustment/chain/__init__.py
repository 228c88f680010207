"""A knot per epoch, beyond the number of terms that dense blocks can hold.

An observation involves only the segment that it lies in. So the heights at the knots make the
normal equations a chain in time, which is sparse, and an epoch costs in proportion to its length.
"""
