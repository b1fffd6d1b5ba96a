"""A real etcd cluster on loopback, which a test may kill and restart member by member."""

import json
import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from support.peers import free_port, require
from support.waiting import wait_until

USER, PASSWORD, PREFIX = "loopwright", "only-for-tests", "loopwright/"
_ROOT = "root:also-only-for-tests"


@contextmanager
def etcd_cluster(members=3, *, tls=False, client_certificates=False, password=False):
    """Yields a Cluster that has elected a leader.

    `tls` serves clients under a CA of its own, and `client_certificates` also demands one of them.
    `password` demands USER and PASSWORD, which open PREFIX and nothing else.
    """
    require("etcd")
    # In memory, a busy disk cannot delay the log's fsync into an election.
    with tempfile.TemporaryDirectory(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None) as folder:
        certificates = Certificates.made_in(Path(folder)) if tls or client_certificates else None
        cluster = Cluster(Path(folder), members, certificates, client_certificates)
        try:
            for member in range(members):
                cluster.start(member, wait=False)
            cluster.leader()
            if password:
                cluster.demand_password()
            yield cluster
        finally:
            for member in range(members):
                cluster.kill(member)


class Cluster:
    """Members are numbered from 0, in the order of `endpoints` ("127.0.0.1:port")."""

    def __init__(self, folder, members, certificates, client_certificates):
        ports = set()
        while len(ports) < 2 * members:
            ports.add(free_port())
        self.endpoints = [f"127.0.0.1:{ports.pop()}" for _ in range(members)]
        self.certificates = certificates
        self._peers = [f"http://127.0.0.1:{port}" for port in ports]
        self._folder = folder
        self._client_certificates = client_certificates
        self._login = []
        self._running = {}

    def start(self, member, wait=True):
        """Starts a member with the data it had. With `wait`, returns once it follows a leader."""
        with (self._folder / f"{member}.log").open("ab") as log:
            self._running[member] = subprocess.Popen(self._command(member), stdout=log, stderr=log)
        if wait:
            wait_until(lambda: self._status(member).get("leader"), timeout=60)

    def kill(self, member):
        if process := self._running.pop(member, None):
            process.kill()
            process.wait()

    def wipe(self):
        """Starts every member again with no data, and so with no users."""
        members = list(self._running)
        for member in members:
            self.kill(member)
            shutil.rmtree(self._folder / f"member{member}")
        self._login = []
        for member in members:
            self.start(member, wait=False)
        self.leader()

    def leader(self):
        """The leader's number, once there is one."""

        def leading():
            statuses = {member: self._status(member) for member in self._running}
            return [n for n, s in statuses.items() if s and s.get("leader") == s["header"]["member_id"]]

        found = []
        wait_until(lambda: found.extend(leading()) or found, timeout=60)
        return found[0]

    def etcdctl(self, *arguments):
        """What etcdctl prints, asking the running members, as root."""
        done = self._ask(self._running, *arguments)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def demand_password(self, password=PASSWORD):
        self.etcdctl("role", "add", USER)
        self.etcdctl("role", "grant-permission", USER, "--prefix=true", "readwrite", PREFIX)
        for login in (f"{USER}:{password}", _ROOT):
            name = login.partition(":")[0]
            self.etcdctl("user", "add", login)
            self.etcdctl("user", "grant-role", name, name)
        self.etcdctl("auth", "enable")
        self._login = ["--user", _ROOT]

    def _status(self, member):
        log = self._folder / f"{member}.log"
        assert self._running[member].poll() is None, log.read_text()[-2000:]
        done = self._ask([member], "--command-timeout=2s", "endpoint", "status", "--write-out=json")
        return json.loads(done.stdout)[0]["Status"] if done.returncode == 0 else {}

    def _ask(self, members, *arguments):
        command = ["etcdctl", "--endpoints", ",".join(map(self._url, members)), *self._login]
        if files := self.certificates:
            command += ["--cacert", files.ca, "--cert", files.client, "--key", files.client_key]
        environment = os.environ | {"ETCDCTL_API": "3"}
        return subprocess.run(
            [*command, *map(str, arguments)], env=environment, capture_output=True, text=True, timeout=60
        )

    def _url(self, member):
        return f"{'https' if self.certificates else 'http'}://{self.endpoints[member]}"

    def _command(self, member):
        flags = {
            "name": f"member{member}",
            "data-dir": self._folder / f"member{member}",
            "listen-client-urls": self._url(member),
            "advertise-client-urls": self._url(member),
            "listen-peer-urls": self._peers[member],
            "initial-advertise-peer-urls": self._peers[member],
            "initial-cluster": ",".join(f"member{n}={url}" for n, url in enumerate(self._peers)),
            "initial-cluster-token": self._folder.name,
            "bcrypt-cost": 4,
        }
        if files := self.certificates:
            flags |= {"cert-file": files.server, "key-file": files.server_key}
            if self._client_certificates:
                flags |= {"client-cert-auth": "true", "trusted-ca-file": files.ca}
        return ["etcd", *(f"--{name}={value}" for name, value in flags.items())]


@dataclass(frozen=True)
class Certificates:
    """PEM files. The server's certificate is good for 127.0.0.1 and localhost."""

    ca: Path
    server: Path
    server_key: Path
    client: Path
    client_key: Path

    @classmethod
    def made_in(cls, folder):
        require("openssl")

        def make(name, subject, *extensions):
            certificate, key = folder / f"{name}.pem", folder / f"{name}.key"
            command = ["openssl", "req", "-x509", "-config", os.devnull, "-nodes", "-days", "2"]
            command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-subj", subject]
            command += ["-out", certificate, "-keyout", key]
            command += [word for extension in extensions for word in ("-addext", extension)]
            if name != "ca":
                command += ["-CA", folder / "ca.pem", "-CAkey", folder / "ca.key"]
            subprocess.run(command, check=True, capture_output=True)
            return certificate, key

        ca, _ = make("ca", "/CN=Test CA", "basicConstraints=critical,CA:true", "keyUsage=keyCertSign")
        # etcd's JSON gateway dials its own member with the server's certificate, so that is a client's
        # too. With passwords on, the gateway refuses a client whose certificate has a common name.
        names, uses = "subjectAltName=IP:127.0.0.1,DNS:localhost", "extendedKeyUsage=serverAuth,clientAuth"
        server = make("server", "/O=etcd", names, uses)
        return cls(ca, *server, *make("client", "/O=Loopwright", "extendedKeyUsage=clientAuth"))
