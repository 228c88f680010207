"""What the parent of the forked workers loads."""

import gc
import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import stream_adjust.cli
import stream_adjust.kafka.notifying
import stream_adjust.kafka.worker
import stream_adjust.precompile
from tests.kafka.surveys import adjusted, site

stream_adjust.cli.build_app()
stream_adjust.precompile.load_all()
adjusted(site("warm", 12, sinking_mm_day=1))
gc.freeze()
