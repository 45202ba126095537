"""A gRPC channel on which no call can wait for ever. nidaqmx itself sets no deadline."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import grpc
import nidaqmx._grpc_interpreter  # noqa: F401  (fails here, not in mid-call, if part of the extra is missing)

_OPTIONS = (
    ("grpc.max_receive_message_length", -1),  # a block of samples can pass the default of 4 MiB
    ("grpc.enable_http_proxy", 0),  # the office's web proxy is no way to a controller
    ("grpc.use_local_subchannel_pool", 1),
    # The way to the safe state is waiting for a dropped link, so look for it often.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 200),
)


class _Deadline(grpc.UnaryUnaryClientInterceptor):  # type: ignore[misc]
    def __init__(self, seconds: Callable[[], float]) -> None:
        self._seconds = seconds

    def intercept_unary_unary(self, proceed: Callable[..., Any], details: Any, request: Any) -> Any:
        # A read or a write gives half of the deadline to the driver, whose own error says more.
        half = self._seconds() / 2
        timeout = half + getattr(request, "timeout", half)
        return proceed(SimpleNamespace(**details._asdict() | {"timeout": timeout}), request)


def connect(
    server: str,
    certificate: bytes | None,
    client_key: bytes | None,
    client_certificate: bytes | None,
    *,
    deadline: Callable[[], float],
) -> Any:
    """A channel to host:port, over TLS if there is a `certificate`. `deadline` is asked before each call."""
    target = f"dns:///{server}"  # or a host called "unix" would be taken for a scheme
    if certificate is None:
        channel = grpc.insecure_channel(target, _OPTIONS)
    else:
        credentials = grpc.ssl_channel_credentials(certificate, client_key, client_certificate)
        channel = grpc.secure_channel(target, credentials, _OPTIONS)
    return grpc.intercept_channel(channel, _Deadline(deadline))
