"""An imitation of S3 on loopback that is as slow as the real one, and counts what it is asked for.

It serves the files of one folder as the bucket `bucket`. What is uploaded is counted and thrown away.
"""

import threading
import time
from contextlib import contextmanager
from datetime import UTC, datetime
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

LATENCY = 0.03
BYTES_PER_SECOND = 90e6
"""Of one connection."""
BURST = 2**20
KEYS_PER_PAGE = 1000


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *arguments):
        pass

    def begin(self):
        """The file that is asked for, and the query."""
        time.sleep(LATENCY)
        self.server.count(requests=1)
        url = urlsplit(self.path)
        key = unquote(url.path).removeprefix("/bucket").lstrip("/")
        query = {name: values[0] for name, values in parse_qs(url.query, keep_blank_values=True).items()}
        return self.server.folder / key, query

    def answer(self, status, length, **headers):
        self.send_response_only(status)
        for name, value in {"Content-Length": length, "ETag": '"0"', **headers}.items():
            self.send_header(name.replace("_", "-"), value)
        self.end_headers()

    def say(self, text):
        self.answer(200, len(text.encode()))
        self.wfile.write(text.encode())

    def paced(self, length):
        """The sizes of the bursts that make up so many bytes, each when it is due."""
        began = time.monotonic()
        for done in range(0, length, BURST):
            size = min(BURST, length - done)
            time.sleep(max(began + (done + size) / BYTES_PER_SECOND - time.monotonic(), 0))
            yield done, size

    def do_HEAD(self):
        path, _ = self.begin()
        if path.is_file() or path == self.server.folder:
            self.answer(200, path.stat().st_size, Last_Modified=formatdate(path.stat().st_mtime, usegmt=True))
        else:
            self.answer(404, 0)

    def do_GET(self):
        path, query = self.begin()
        if "list-type" in query:
            return self.say(self.listing(query))
        total = path.stat().st_size
        first, last = map(int, self.headers.get("Range", f"bytes=0-{total - 1}").removeprefix("bytes=").split("-"))
        length = min(last + 1, total) - first
        self.answer(206, length, Content_Range=f"bytes {first}-{first + length - 1}/{total}")
        self.server.count(fetched=length)
        with path.open("rb") as file:
            for done, size in self.paced(length):
                self.connection.sendfile(file, first + done, size)

    def listing(self, query):
        prefix = query.get("prefix", "")
        keys = [key for key in self.server.keys if key.startswith(prefix)]
        if "delimiter" in query:
            keys = list(dict.fromkeys(prefix + "".join(key[len(prefix) :].partition("/")[:2]) for key in keys))
        first = int(query.get("continuation-token", 0))
        end = first + min(int(query.get("max-keys", KEYS_PER_PAGE)), KEYS_PER_PAGE)
        parts = [f"<IsTruncated>{str(end < len(keys)).lower()}</IsTruncated>"]
        parts.append(f"<NextContinuationToken>{end}</NextContinuationToken><KeyCount>{len(keys[first:end])}</KeyCount>")
        for key in keys[first:end]:
            if key.endswith("/"):
                parts.append(f"<CommonPrefixes><Prefix>{key}</Prefix></CommonPrefixes>")
                continue
            found = (self.server.folder / key).stat()
            modified = datetime.fromtimestamp(int(found.st_mtime), UTC).strftime("%Y-%m-%dT%H:%M:%S.000Z")
            parts.append(
                f"<Contents><Key>{key}</Key><Size>{found.st_size}</Size><LastModified>{modified}</LastModified></Contents>"
            )
        return f"<ListBucketResult>{''.join(parts)}</ListBucketResult>"

    def swallow(self, length):
        for _, size in self.paced(length):
            self.rfile.read(size)

    def do_PUT(self):
        self.begin()
        if self.headers["Transfer-Encoding"] == "chunked":
            while size := int(self.rfile.readline().split(b";")[0], 16):
                self.swallow(size + 2)
            while self.rfile.readline().strip():
                pass
        else:
            self.swallow(int(self.headers["Content-Length"] or 0))
        self.answer(200, 0)

    def do_POST(self):
        _, query = self.begin()
        self.swallow(int(self.headers["Content-Length"] or 0))
        name = "InitiateMultipartUploadResult" if "uploads" in query else "CompleteMultipartUploadResult"
        self.say(f'<?xml version="1.0" encoding="UTF-8"?><{name}><UploadId>0</UploadId><ETag>"0"</ETag></{name}>')


class Store(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), Handler)
        self.folder = folder
        self.keys = sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())
        self.requests = self.fetched = 0
        self._counting = threading.Lock()

    def count(self, requests=0, fetched=0):
        with self._counting:
            self.requests += requests
            self.fetched += fetched

    @property
    def environment(self):
        """The variables that send an S3 client here, and nowhere else."""
        return {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{self.server_port}",
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": "a",
            "AWS_SECRET_ACCESS_KEY": "b",
            "AWS_EC2_METADATA_DISABLED": "true",
        }


@contextmanager
def slow_store(folder):
    with Store(folder) as store:
        threading.Thread(target=store.serve_forever, daemon=True).start()
        try:
            yield store
        finally:
            store.shutdown()
