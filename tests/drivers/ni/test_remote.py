import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import psutil

from support.commands import wait_for

TIMEOUT_S = 3
CLIENT = f"""
import sys, grpc
from opmd.drivers.ni.remote import TimeoutChannel
channel = grpc.insecure_channel(sys.argv[1], [("grpc.enable_http_proxy", 0)])
print(TimeoutChannel(channel, {TIMEOUT_S}).unary_unary("/device/Read")(b"").decode())
"""


def test_a_call_outlasts_a_suspension_that_is_longer_than_its_time_out():
    asked, resumed = threading.Event(), threading.Event()

    def read(*_):
        asked.set()
        resumed.wait(60)
        return b"samples"

    handlers = {"Read": grpc.unary_unary_rpc_method_handler(read)}
    routes = [grpc.method_handlers_generic_handler("device", handlers)]
    server = grpc.server(ThreadPoolExecutor(1), routes)
    address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    server.start()
    with psutil.Popen([sys.executable, "-c", CLIENT, address], stdout=subprocess.PIPE) as client:
        try:
            assert asked.wait(60)
            client.suspend()
            since = time.monotonic()
            wait_for(lambda: time.monotonic() - since > TIMEOUT_S + 0.5)
            client.resume()
            resumed.set()
            assert client.communicate(timeout=60)[0].strip() == b"samples"
        finally:
            resumed.set()
            server.stop(0).wait()
            if client.poll() is None:
                client.kill()
