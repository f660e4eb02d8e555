"""The web server of scripts/lab: `lab_web.py NAME PORT` tells each visitor its own address."""

import http.server
import socket
import socketserver
import sys


class Greeter(http.server.BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        address, port = self.client_address[0].removeprefix("::ffff:"), self.client_address[1]
        self.send_response(200)
        self.end_headers()
        self.wfile.write(f"The {sys.argv[1]} sees {address} port {port}\n".encode())


class Server(socketserver.ThreadingTCPServer):
    address_family = socket.AF_INET6  # and IPv4, mapped


Server(("::", int(sys.argv[2])), Greeter).serve_forever()
