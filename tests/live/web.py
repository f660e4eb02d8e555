"""A web server, in a thread of the test process, with its socket in a host's namespace.

GET /peer answers with the client's address, and GET /blob with BLOB. POST answers with the SHA-256
of what it was sent.
"""

import hashlib
import http.server
import random
import socket
import socketserver
import threading

from hosts import PATIENCE

BLOB = random.Random(1).randbytes(16 << 20)


def sha256(data):
    return hashlib.sha256(data).hexdigest()


class _Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    timeout = 2 * PATIENCE

    def do_GET(self):
        peer = self.client_address[0].removeprefix("::ffff:")
        self._answer(BLOB if self.path == "/blob" else peer.encode())

    def do_POST(self):
        self._answer(sha256(self.rfile.read(int(self.headers["Content-Length"]))).encode())

    def _answer(self, body):
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class _Server(socketserver.ThreadingTCPServer):
    address_family = socket.AF_INET6  # and IPv4, mapped
    daemon_threads = True
    request_queue_size = 128


def serve_web(host, port):
    with host.entered():
        server = host.cleanup.enter_context(_Server(("::", port), _Handler))
    threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
    host.cleanup.callback(server.shutdown)
