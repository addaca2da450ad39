"""The compiled walk: single precision, one walker in each SIMD lane."""
