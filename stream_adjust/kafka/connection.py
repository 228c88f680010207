"""kafka-python clients with safe settings, and their failures in a user's words."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition, errors
from kafka.net.compat import KafkaNetClient

from stream_adjust.kafka import guard
from stream_adjust.kafka.security import Security
from stream_adjust.model.errors import ConfigError, StreamAdjustError, show

REQUEST_TIMEOUT_MS = 15_000

_BOOTSTRAP_TIMEOUT_MS = 4_000
_ADDRESS = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]+):([0-9]{1,5})")
_LOGIN_ERRORS = (errors.SaslAuthenticationFailedError, errors.UnsupportedSaslMechanismError)
_SETTING_ERRORS = (
    errors.InvalidSessionTimeoutError,
    errors.InvalidReplicationFactorError,
    errors.InvalidTransactionTimeoutError,
    errors.PolicyViolationError,
    errors.IncompatibleBrokerVersion,
)


class BrokerError(StreamAdjustError):
    """The broker cannot be reached, or a request failed. Trying again may succeed."""


def split_address(address: str, option: str) -> tuple[str, int]:
    """The host and port of `HOST:PORT`."""
    match = _ADDRESS.fullmatch(address.strip())
    if not match or int(match[2]) > 65535:
        raise ConfigError(f"{option} must be HOST:PORT, not {show(address)}")
    return match[1].strip("[]"), int(match[2])


@contextmanager
def explained() -> Iterator[None]:
    """Turn the client's errors into ConfigError if a person must act, else into BrokerError."""
    try:
        yield
    except _LOGIN_ERRORS as error:
        raise ConfigError(f"the broker refused the credentials: {error}") from None
    except errors.AuthorizationError as error:
        raise ConfigError(f"the broker denies this user access: {error}") from None
    except _SETTING_ERRORS as error:
        raise ConfigError(f"the broker refused a setting: {error}") from None
    except errors.KafkaError as error:
        raise BrokerError(f"a request to the broker failed: {error}") from error
    except KeyError as error:  # how it says that a partition has no offsets
        if not any(isinstance(key, TopicPartition) for key in error.args):
            raise
        raise BrokerError(f"the topic {error.args[0].topic} is missing") from None


class Connection:
    """Makes the clients of one cluster. `bootstrap` is `HOST:PORT`, or several with commas."""

    def __init__(self, bootstrap: str, security: Security) -> None:
        servers = [address.strip() for address in bootstrap.split(",")]
        for address in servers:
            split_address(address, "the bootstrap address")
        self.bootstrap, self._security = bootstrap, security
        self._servers = servers  # the one that answered last comes first
        self._settings = {
            "client_id": "stream-adjust",
            "bootstrap_timeout_ms": _BOOTSTRAP_TIMEOUT_MS,
            "request_timeout_ms": REQUEST_TIMEOUT_MS,
            "reconnect_backoff_max_ms": 1_000,
            **security.client_settings(),
        }

    def __reduce__(self) -> tuple[Any, ...]:
        """A child process makes its own, since a TLS context cannot be sent."""
        return Connection, (",".join(self._servers), self._security)

    def admin(self) -> KafkaAdminClient:
        """A client that manages topics."""
        return self._connect(KafkaAdminClient)

    def consumer(self, **settings: Any) -> KafkaConsumer:
        """A consumer of committed records that commits nothing by itself."""
        guard.read_compressed()
        return self._connect(
            KafkaConsumer,
            enable_auto_commit=False,
            metrics_enabled=False,
            fetch_max_bytes=8 * 2**20,
            **{"auto_offset_reset": "earliest", "isolation_level": "read_committed", **settings},
        )

    def producer(self, **settings: Any) -> KafkaProducer:
        """An idempotent producer. End it with `discard`."""
        return self._connect(
            KafkaProducer,
            enable_idempotence=True,
            metrics_enabled=False,
            max_block_ms=REQUEST_TIMEOUT_MS,
            batch_size=256 * 2**10,
            linger_ms=2,
            # A transaction that follows another closely is told to retry, and waits this long.
            retry_backoff_ms=5,
            **settings,
        )

    def _connect(self, kind: Callable[..., Any], **settings: Any) -> Any:
        """Give each address its own try.

        Given them all, kafka-python picks one at random and spends the whole timeout on it, and
        a frozen broker takes the connection but never answers.
        """
        servers = self._servers
        with _LastFailure() as failure:
            for place, address in enumerate(servers):
                try:
                    client = self._start(kind, bootstrap_servers=[address], **settings)
                except errors.KafkaTimeoutError:
                    if isinstance(failure.cause, _LOGIN_ERRORS):
                        break
                else:
                    self._servers = servers[place:] + servers[:place]
                    return client
        raise self._unreachable(failure.cause)

    def _start(self, kind: Callable[..., Any], **settings: Any) -> Any:
        # A client that fails to start leaves its thread and sockets open, so keep hold of them.
        links: list[KafkaNetClient] = []

        def link(**link_settings: Any) -> KafkaNetClient:
            link_settings["socket_connection_setup_timeout_ms"] = _BOOTSTRAP_TIMEOUT_MS
            links.append(KafkaNetClient(**link_settings))
            # The broker's defaults would let the journal expire. The clients take this setting
            # too, but do not pass it on.
            links[-1].cluster.config["allow_auto_create_topics"] = False
            return links[-1]

        try:
            return kind(**self._settings, **settings, kafka_client=link)
        except errors.KafkaError:
            for opened in links:
                with suppress(Exception):
                    opened.close()
            raise

    def _unreachable(self, cause: Exception | None) -> Exception:
        if isinstance(cause, _LOGIN_ERRORS):
            return cause
        if "CERTIFICATE_VERIFY_FAILED" in str(cause):
            return ConfigError(
                f"the certificate of {self.bootstrap} is not trusted; check ca_file ({cause})"
            )
        if re.search("ALERT_.*(CERTIFICATE|UNKNOWN_CA)", str(cause)):
            return ConfigError(
                f"the broker refused the client certificate; check cert_file ({cause})"
            )
        hint = "; does it expect another protocol or mechanism?" * ("disconnected" in str(cause))
        return BrokerError(
            f"cannot reach a broker at {self.bootstrap} with "
            f"{self._settings['security_protocol']}: {cause or 'no answer'}{hint}"
        )


class _LastFailure(logging.Handler):
    """Why a connection failed. kafka-python logs the cause, and raises only a timeout."""

    cause: Exception | None = None

    def __enter__(self) -> "_LastFailure":
        logging.getLogger("kafka.net.manager").addHandler(self)
        return self

    def __exit__(self, *exception: object) -> None:
        logging.getLogger("kafka.net.manager").removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        if isinstance(self.cause, _LOGIN_ERRORS) or "CERTIFICATE" in str(self.cause):
            return  # the disconnection that follows says less
        for argument in record.args or ():
            if isinstance(argument, Exception) and not isinstance(
                argument, errors.KafkaTimeoutError
            ):
                self.cause = argument


def discard(producer: KafkaProducer) -> None:
    """Close a producer at once, giving up whatever it has not delivered."""
    # close() flushes first, and stays open if that times out. Only the private sender can be
    # stopped without a flush, so pyproject.toml bounds the library's version.
    producer._sender.force_close()
    producer._sender.join(1)
    with suppress(errors.KafkaError):
        producer.close(timeout=0)


def release(consumer: KafkaConsumer) -> None:
    """Close a consumer, even if its broker is gone."""
    with suppress(errors.KafkaError):
        consumer.close(autocommit=False, timeout_ms=2_000)
