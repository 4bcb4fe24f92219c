"""Who can use the clusters that bbseg starts."""

import socket
import ssl
from contextlib import suppress

import dask
import psutil
from distributed import Security
from runs import background, wait_until
from workers.mock_slurm import MockSlurm

from bbseg.workers.checks import Needs
from bbseg.workers.cluster import connect
from bbseg.workers.slurm import slurm_workers

ANONYMOUS = "aNULL:ALL:@SECLEVEL=0"
LAX = {
    "distributed.comm.require-encryption": False,
    "distributed.comm.tls.ciphers": ANONYMOUS,
    "distributed.comm.tls.max-version": 1.2,
}


def own_ports():
    this, found = psutil.Process(), set()
    for process in (this, *this.children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            found |= {c.laddr for c in process.net_connections() if c.status == "LISTEN"}
    return found


def answers(address, context):
    """Dask's own ports speak first, and HTTP answers a request."""
    with suppress(ssl.SSLError, ConnectionError), socket.create_connection(address, 30) as link:
        if context is None:
            link.sendall(b"GET /health HTTP/1.0\r\n\r\n")
            return len(link.recv(64)) > 7  # more than TLS's refusal
        with context.wrap_socket(link) as secured:
            return bool(secured.recv(1))
    return False


def assert_only_its_key_opens(ports, security):
    keyless = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    keyless.check_hostname, keyless.verify_mode = False, ssl.CERT_NONE
    keyless.set_ciphers(ANONYMOUS)
    own, other = (
        keys.get_connection_args("client")["ssl_context"]
        for keys in (security, Security.temporary())
    )
    other.verify_mode = ssl.CERT_NONE
    assert len(ports) == 3  # of the scheduler, a nanny and its worker
    for port in ports:
        assert port.ip == "127.0.0.1"
        assert not any(answers(port, context) for context in (None, keyless, other))
        assert answers(port, own)


def test_threads_open_no_port():
    before = own_ports()
    with connect(2, embedded=True) as run:
        assert run.call(abs, -1) == 1
        assert own_ports() <= before


def test_local_processes_take_only_their_key_whatever_dask_is_set_to():
    before = own_ports()
    with dask.config.set(LAX), connect(1) as run:
        assert_only_its_key_opens(own_ports() - before, run.client.security)
        assert run.call(abs, -1) == 1


def test_slurm_jobs_take_only_their_key_whatever_dask_is_set_to(tmp_path, monkeypatch):
    slurm, before = MockSlurm(tmp_path / "slurm").install(monkeypatch), own_ports()
    path = tmp_path / "slurm.toml"
    path.write_text(f"cores = 1\nmemory = '2G'\ninterface = 'lo'\nlog_directory = '{tmp_path}'")
    (tmp_path / "lax.yaml").write_text(
        f"distributed: {{comm: {{tls: {{ciphers: '{ANONYMOUS}', max-version: 1.2}}}}}}"
    )
    with dask.config.set(LAX), slurm_workers(path, Needs()) as watch:
        wait_until(slurm.queued, 30)
        lax = {"DASK_CONFIG": str(tmp_path / "lax.yaml")}
        with background("bash", "-c", slurm.script(7001), cwd=tmp_path, env=lax):
            wait_until(watch, 60)
            assert_only_its_key_opens(own_ports() - before, watch.client.security)
        (key,) = tmp_path.glob("*/key.pem")
        assert not (key.stat().st_mode | key.parent.stat().st_mode) & 0o077
    assert not key.exists()
