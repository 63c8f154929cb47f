import _thread
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
import trustme
from containers import indices_of, served_stream, unpack
from hypothesis import given
from hypothesis import strategies as st
from network import Proxy
from scenery import stereo_clip, views
from websockets import ConnectionClosed, InvalidStatus
from websockets.sync import client, server

from dmvc_torch import DmvcError, LinkOptions, decode, decode_batch, decode_clip, encode, encode_clip, serve
from dmvc_torch.ldpc.rateless.code import Encoder
from dmvc_torch.link import protocol
from dmvc_torch.link.client import Client
from dmvc_torch.link.served import ServedStream
from dmvc_torch.streams import answers
from dmvc_torch.streams.answers import part_of
from dmvc_torch.streams.remote import BitRange

TARGET, LEFT = views(32, 48, (3, 0))
BUFFER = encode(TARGET, quality=70)
NUMBER, WORD = max(enumerate(indices_of(BUFFER).words), key=lambda each: len(each[1].places))
PARITY = BitRange(0, part_of(NUMBER, answers.PARITY, 77), 5, 60)  # of that word
BITS = Encoder(77, WORD.ones()).parity(0, 0, 100)
GOLDEN = Path(__file__).parents[1] / "golden"


@cache
def from_the_file():
    return decode(BUFFER, [LEFT])


@pytest.fixture(scope="module")
def url():
    with serve({"a view.dmvc": BUFFER}) as camera:
        yield camera.urls["a view.dmvc"]


def connect(url, **options):
    return client.connect(url, **{"subprotocols": [protocol.SUBPROTOCOL], "proxy": None} | options)


def assert_serves(url, **options):
    link = Client(url, LinkOptions(**options))
    assert np.array_equal(link.read([PARITY])[0], BITS[5:65])
    link.close()


@contextmanager
def false_camera(answer, greeting=served_stream(BUFFER).greeting):  # noqa: B008
    def handle(connection):
        connection.send(greeting)
        for _ in connection:
            connection.send(answer)

    with server.serve(handle, "127.0.0.1", 0, subprotocols=[protocol.SUBPROTOCOL]) as running:
        threading.Thread(target=running.serve_forever, daemon=True).start()
        yield f"ws://127.0.0.1:{running.socket.getsockname()[1]}/a.dmvc"


def test_a_link_gives_the_picture_of_the_file_in_fewer_requests_and_counts_its_traffic(url):
    with Proxy(url) as proxy:
        result = decode(proxy.url, [LEFT])
        time.sleep(0.1)
    assert torch.equal(result.image, from_the_file().image)
    assert result.round_trips == len(proxy.up) - 1 < from_the_file().requests / 2  # the last piece closes
    closing = 4  # the camera's last frame, which the decoder does not wait for
    assert result.socket_bytes - sum(proxy.up) in (sum(proxy.down), sum(proxy.down) - closing)
    assert torch.equal(decode(result.received, [LEFT]).image, result.image)
    assert from_the_file().round_trips is from_the_file().socket_bytes is None


def test_a_dropped_connection_resumes_and_no_bit_arrives_twice(url, monkeypatch):
    served, real = [], ServedStream.reply
    monkeypatch.setattr(ServedStream, "reply", lambda holding, pieces: served.extend(pieces) or real(holding, pieces))
    with Proxy(url, cut_after=3) as proxy:
        result = decode(proxy.url, [LEFT])
    bits = [(piece.part, bit) for piece in served for bit in range(piece.first, piece.first + piece.length)]
    assert proxy.connections > 3 and torch.equal(result.image, from_the_file().image)
    assert (
        len(bits)
        == len(set(bits))
        == sum(len(w.parity) + len(w.guards) + len(w.plain) for w in unpack(result.received).words)
    )


def test_a_batch_asks_its_cameras_and_one_that_stalls_fails_alone(url):
    with Proxy(url, stall_after=2) as proxy:
        first, stalled, last = decode_batch([url, proxy.url, url], [[LEFT]] * 3, link=LinkOptions(timeout=1))
    assert str(stalled) == f"the camera at {proxy.url}: it has not answered for 1 s"
    assert first.received == last.received and first.socket_bytes > len(first.received)


@pytest.mark.parametrize("codec", ["progressive", "multiterminal"])
def test_a_clip_decodes_over_a_link(codec):
    buffer = encode_clip(stereo_clip(3, 32, 48)[1], codec, gop=2 if codec == "progressive" else None)
    with serve({"clip": buffer}) as camera:
        result = decode_clip(camera.urls["clip"])
    assert torch.equal(result.frames, decode_clip(result.received).frames)
    assert 1 < result.round_trips <= result.requests + 2 and result.socket_bytes < result.received_bytes + 1500


def test_a_stream_that_needs_no_feedback_arrives_whole():
    name = "1-joint-colour.complete.dmvc"
    with serve(GOLDEN / name) as camera:
        result = decode(camera.urls[name], [GOLDEN / "left.png"])
    assert result.received == (GOLDEN / name).read_bytes() and result.round_trips <= 2


def test_a_camera_that_is_absent_or_dies_is_one_clear_error():
    with serve({"a": BUFFER}) as camera, pytest.raises(DmvcError, match=r"not reached again in 0\.5 s: .*refused"):
        decode(camera.urls["a"], [LEFT], link=LinkOptions(timeout=0.5), on_step=lambda _: camera.close())
    with pytest.raises(DmvcError, match="cannot connect: Connection refused"):
        decode(camera.urls["a"])


def test_a_camera_that_comes_back_must_have_the_same_stream():
    with serve({"a": BUFFER}) as camera:
        links = [Client(camera.urls["a"], LinkOptions()) for _ in range(2)]
    port = int(camera.urls["a"].split(":")[2][:-2])
    with serve({"a": BUFFER}, port):
        assert np.array_equal(links[0].read([PARITY])[0], BITS[5:65])
    with serve({"a": encode(LEFT)}, port), pytest.raises(DmvcError, match="now serves another stream"):
        links[1].read([PARITY])


@pytest.mark.parametrize(
    ("answer", "cause"),
    [(bytes(9), "has 9 bytes, where 8 were"), (bytes(2**20 + 1), "larger than"), ("words", "sent text")],
    ids=["long", "oversized", "text"],
)
def test_a_wrong_reply_is_refused(answer, cause):
    with false_camera(answer) as url, pytest.raises(DmvcError, match=cause):
        Client(url, LinkOptions()).read([PARITY])


@pytest.mark.parametrize("greeting", [b"", b"hello", bytes(9) + b"\xff\xff\xff\xff\x7f" + bytes(1024)], ids=len)
def test_a_wrong_greeting_is_refused(greeting):
    with false_camera(b"", greeting) as url, pytest.raises(DmvcError, match="greeting is malformed"):
        decode(url)


def test_wrong_bits_give_no_picture(url, monkeypatch):
    monkeypatch.setattr(ServedStream, "reply", lambda _, pieces: b"\xff" * protocol.reply_bytes(pieces))
    with pytest.raises(DmvcError, match="do not have their checksum"):
        decode(url, [LEFT])


@pytest.mark.parametrize(
    "message",
    [
        b"",
        b"\x00\x07\x00",
        b"\xff" * 40,
        "text",
        bytes(protocol.MOST_REQUEST_BYTES + 1),
        protocol.pack_request([BitRange(0, PARITY.part, 10**5, 1)]),
        protocol.pack_request([BitRange(9, 7, 0, 1)]),
        protocol.pack_request([BitRange(0, PARITY.part, 0, 2**30)]),
        protocol.pack_request([PARITY._replace(part=PARITY.part + n) for n in range(17)]),
        protocol.pack_request([PARITY] * (protocol.MOST_RANGES + 1)),
    ],
    ids=len,
)
def test_a_wrong_request_ends_its_connection_and_no_other(url, message):
    other = Client(url, LinkOptions())
    with connect(url) as connection, pytest.raises(ConnectionClosed, match=r"100[89]"):
        connection.recv(), connection.send(message), connection.recv(5)
    assert len(other.read([PARITY])[0]) == 60 and other.traffic.round_trips == 2
    other.close()


def test_only_the_named_streams_are_served_and_only_to_decoders(url):
    base = url.rpartition("/")[0]
    for name in ("other.dmvc", "", "../a%20view.dmvc", "README.md"):
        with pytest.raises(DmvcError, match="serves no stream of that name"):
            decode(f"{base}/{name}")
    for options in ({"subprotocols": ["dmvc.2"]}, {"origin": "http://localhost"}):
        with pytest.raises(InvalidStatus, match=r"40[03]"), connect(url, **options):
            pass
    assert_serves(url)


def test_connections_and_idle_time_are_bounded():
    with serve({"a": BUFFER}, connections=1, idle=0.6) as camera:
        url = camera.urls["a"]
        first, silent = Client(url, LinkOptions()), socket.create_connection(("127.0.0.1", url.split(":")[2][:-2]), 5)
        with pytest.raises(DmvcError, match="no connection free"):
            Client(url, LinkOptions(timeout=0.2))
        assert_serves(url)  # it waits until the first has been idle too long
        with silent:
            assert silent.recv(1) == b""
        assert len(first.read([PARITY])[0]) == 60


def test_many_decoders_get_their_own_bits(url):
    with ThreadPoolExecutor(32) as threads:
        links = list(threads.map(lambda _: Client(url, LinkOptions()), range(32)))
        found = list(
            threads.map(lambda n: (links[n].read([BitRange(0, PARITY.part, n, 9)])[0], links[n].close())[0], range(32))
        )
    assert all(np.array_equal(bits, BITS[n : n + 9]) for n, bits in enumerate(found))


def test_a_token_is_needed_beyond_loopback_and_is_checked(monkeypatch):
    with pytest.raises(DmvcError, match="not loopback, so it needs a token"):
        serve({"a": BUFFER}, host="0.0.0.0")
    with serve({"a": BUFFER}, token="secret") as camera:
        for token in (None, "other"):
            with pytest.raises(DmvcError, match="needs its token"):
                Client(camera.urls["a"], LinkOptions(token=token))
        monkeypatch.setenv("DMVC_TOKEN", "secret")
        assert_serves(camera.urls["a"])


def test_tls_needs_a_trusted_certificate(tmp_path, url):
    (authority := trustme.CA()).cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "camera.pem")
    with serve({"a": BUFFER}, tls_cert=tmp_path / "camera.pem") as camera:
        assert_serves(camera.urls["a"], tls_ca=tmp_path / "ca.pem")
        with pytest.raises(DmvcError, match="certificate is not trusted"):
            decode(camera.urls["a"])
    with pytest.raises(DmvcError, match="does not speak TLS"):
        decode(url.replace("ws:", "wss:"), link=LinkOptions(timeout=0.5))
    with pytest.raises(DmvcError, match="no matching"):
        serve({"a": BUFFER}, tls_cert=tmp_path / "ca.pem")


@given(st.lists(st.builds(BitRange, *[st.integers(0, 2**24)] * 4), max_size=5))
def test_requests_of_any_size_are_split_within_the_limits_and_lose_no_bit(pieces):
    parts = [
        piece for each in protocol.in_requests(pieces) for piece in protocol.unpack_request(protocol.pack_request(each))
    ]
    for whole in pieces:
        first = whole.first
        while first < whole.first + whole.length:
            part = parts.pop(0)
            assert part[:3] == (whole.record, whole.part, first)
            first += part.length
        assert first == whole.first + whole.length
    assert not parts


def test_the_messages_of_version_1_are_fixed():
    assert protocol.pack_request([BitRange(0, 7, 300, 60)]).hex() == "0007822c3c"
    holding = served_stream(GOLDEN / "1-progressive-colour.buffer.dmvc")
    assert (holding.greeting[:11].hex(), holding.reply([BitRange(0, 1, 3, 12), BitRange(0, 2, 0, 9)]).hex()) == (
        "3664926dd5d755e0015c44",
        "b04430",
    )


@pytest.mark.parametrize("answer", [b"", b"HTTP/1.1 502 Bad Gateway\r\nContent-Length: 0\r\n\r\n"])
def test_a_drop_in_the_tls_handshake_and_a_proxys_502_are_tried_again(tmp_path, monkeypatch, answer):
    def fail_once():
        with listener.accept()[0] as connection:
            connection.recv(2**16)
            connection.sendall(answer)

    authority, real = trustme.CA(), socket.create_connection
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "camera.pem")
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with (
        serve({"a": BUFFER}, tls_cert=None if answer else tmp_path / "camera.pem") as camera,
        socket.create_server(("127.0.0.1", 0)) as listener,
    ):
        threading.Thread(target=fail_once, daemon=True).start()
        detours = [listener.getsockname()]
        monkeypatch.setattr(
            socket, "create_connection", lambda to, *more: real(detours.pop() if detours else to, *more)
        )
        assert_serves(camera.urls["a"], tls_ca=None if answer else tmp_path / "ca.pem")
    assert not detours


def test_a_server_that_is_waited_for_wakes_for_an_interruption_that_no_signal_brings(request):
    """That is how Ctrl-C arrives on Windows."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    given_up = threading.Event()
    with serve({"a": BUFFER}) as camera:
        threading.Timer(0.05, _thread.interrupt_main).start()
        (late := threading.Timer(5, lambda: (given_up.set(), camera.close()))).start()
        with pytest.raises(KeyboardInterrupt):
            camera.wait()
        assert not given_up.is_set()
        late.cancel()
