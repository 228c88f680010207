"""`python -m tests.kafka.faulty_worker ACTION MOMENT N serve ...`: a worker with one mishap.

The action happens the Nth time the moment comes, or every time for 0. Each transaction takes one
record.
"""

import itertools
import logging
import os
import signal
import sys
import time

from kafka import KafkaProducer
from kafka.producer.transaction_manager import EndTxnHandler

from stream_adjust.cli import main
from stream_adjust.engine.engine import Engine
from stream_adjust.engine.store import Store
from stream_adjust.kafka import children, membership, partition, transaction, worker
from stream_adjust.kafka.batch import TransactionBatch
from stream_adjust.kafka.rebuild import Rebuild

POLL_INTERVAL_S = 3

# Each moment is just before a call.
MOMENTS = {
    "update": (Engine, "submit"),
    "begin": (KafkaProducer, "begin_transaction"),
    "outputs-written": (KafkaProducer, "send_offsets_to_transaction"),
    "offsets-written": (KafkaProducer, "commit_transaction"),
    "commit-unanswered": (EndTxnHandler, "handle_response"),
    "committed": (Store, "set_cursor"),
    "rebuild": (Rebuild, "_work"),
    "stored": (TransactionBatch, "report"),
}


def hog():
    """Compute and keep the interpreter's lock for longer than the session timeout."""
    interval_s, ends_s = sys.getswitchinterval(), time.monotonic() + 4
    sys.setswitchinterval(3600)
    time.sleep(0.5)  # the threads that wait for the lock take up the new interval
    ends_cpu_s = time.process_time() + 1.5
    while time.monotonic() < ends_s or time.process_time() < ends_cpu_s:
        pass
    sys.setswitchinterval(interval_s)


def fail():
    raise ZeroDivisionError("a defect")


ACTIONS = {
    "kill": lambda: os.kill(os.getpid(), signal.SIGKILL),
    "freeze": lambda: os.kill(os.getpid(), signal.SIGSTOP),
    "dawdle": lambda: time.sleep(2 * POLL_INTERVAL_S),
    "fail": fail,
    "hog": hog,
    "lend": lambda: None,
    "hang": lambda: time.sleep(3600),
}

if __name__ == "__main__":
    action, moment, nth = sys.argv[1:4]
    del sys.argv[1:4]
    owner, name = MOMENTS[moment]
    original, calls = getattr(owner, name), itertools.count(1)

    def faulty(*arguments):
        if (moment != "committed" or arguments[1] == "journal") and int(nth) in (0, next(calls)):
            logging.getLogger("stream_adjust").warning("mishap")
            ACTIONS[action]()
        return original(*arguments)

    setattr(owner, name, faulty)
    partition.BATCH_S = 0
    if moment == "rebuild":
        partition.REBUILD_S = 0
    if action == "dawdle":
        membership.POLL_INTERVAL_MS = 1000 * POLL_INTERVAL_S
    if action == "lend":
        children.WORTH_A_CHILD = worker.WORTH_A_CHILD = 5
        partition.BATCH_S = 1
    if action == "freeze":
        transaction._WAIT_S = 5
    main()
