import os

# Tests run side by side, each on one core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
