"""What the parent of the forked commands loads."""

import gc
import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import stream_adjust.cli
import stream_adjust.kafka.notifying
import stream_adjust.kafka.worker
import stream_adjust.precompile
from stream_adjust import Config, Network, read_epochs
from stream_adjust.examples import JIANG_GONG

stream_adjust.cli.build_app()
stream_adjust.precompile.load_all()
with Network(Config()) as network:
    for epoch in read_epochs(JIANG_GONG / "obs.csv"):
        network.update(epoch)
gc.freeze()
