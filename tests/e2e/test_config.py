"""Config, rule and route files in the forms that people have them, and past every limit."""

import bz2
import gzip
import json
import lzma
import os
import resource
import subprocess

import pytest
from conftest import PROGRAM

INTERFACES = """\
interfaces:
  - {name: lan, device: "linux:eth0", addresses: [198.18.0.1/24, "2001:db8::1/64"]}
  - {name: wan, device: "linux:eth1", addresses: [198.18.1.1/24, "2001:db8:1::1/64"]}
"""
FILTER = "@192.0.2.0/24\t10.0.0.0/8\t0 : 65535\t80 : 80\t0x06/0xFF\n"
SANITIZED = any(mark in PROGRAM.read_bytes() for mark in (b"__asan_init", b"__tsan_init"))


def zstd(data):
    return subprocess.run(["zstd", "-c"], input=data, capture_output=True, check=True).stdout


def cap_memory_and_time():
    """Caps the heap and processor time. A sanitizer's shadow memory does not fit under any cap."""
    resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
    if not SANITIZED:
        resource.setrlimit(resource.RLIMIT_DATA, (768 << 20, 768 << 20))


@pytest.fixture
def explain(sluice):
    """The words of what `explain` says about a web packet under sluice.yaml."""

    def run(src, dst):
        packet = ["--src", src, "--dst", dst, "--proto", "tcp", "--dport", 80]
        return sluice("explain", "-c", "sluice.yaml", *packet).stdout

    return run


@pytest.fixture
def refusal(sluice):
    """Why `check` refuses a config, which it must do within the caps."""
    return lambda path: sluice("check", "-c", path, status=2, preexec_fn=cap_memory_and_time).stderr


FORMS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16_crlf": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "zstd": lambda text: zstd(text.encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_file_means_the_same(tmp_path, explain, form):
    files = {
        "sluice.yaml": INTERFACES + "routes: [{file: table}]\nrules: [{file: acl}]\n",
        "table": "# routes\n10.0.0.0/8 via 198.18.1.2\n",
        "acl": "\n# rules\n" + FILTER,
    }
    for name, text in files.items():
        (tmp_path / name).write_bytes(FORMS[form](text))
    answer = explain("192.0.2.9", "10.1.1.1")
    assert "acl:3" in answer and "table:2" in answer and "198.18.1.2" in answer


@pytest.mark.parametrize("form", ["gzip", "bzip2", "xz", "zstd"])
def test_a_compressed_file_that_is_cut_short_is_refused(tmp_path, refusal, form):
    packed = FORMS[form]("".join(f"10.{i >> 8}.{i & 255}.0/24\n" for i in range(60_000)))
    (tmp_path / "table").write_bytes(packed[: len(packed) * 3 // 4])
    (tmp_path / "sluice.yaml").write_text(INTERFACES + "routes: [{file: table, via: 198.18.1.2}]")
    assert "cut short" in refusal("sluice.yaml")


KERNEL_ROUTES = """
ip link add eth0 up type veth peer name eth1
ip link set eth1 up
ip link set lo up
ip address add 198.18.0.1/24 dev eth0
ip address add 198.18.1.1/24 dev eth1
ip address add 2001:db8::1/64 dev eth0 nodad
ip address add 2001:db8:1::1/64 dev eth1 nodad
ip route add default via 198.18.0.2 metric 600
ip route add default via 198.18.1.2 metric 100 proto static mtu lock 1400
ip route add 10.0.0.0/8 nexthop via 198.18.0.3 nexthop via 198.18.0.4
ip route add 10.1.0.0/16 via inet6 fe80::5 dev eth1
ip route add 10.2.0.0/16 via 192.0.2.1 dev eth1 onlink
ip route add unreachable 10.3.0.0/16
ip -6 route add default via fe80::6 dev eth1 expires 600
ip -6 route add 2001:db8:7::/48 nexthop via 2001:db8::7 nexthop via 2001:db8::8
ip route show table all
"""


def test_the_kernels_own_route_listing_loads(tmp_path, explain):
    isolated = ["unshare", "--net", "--map-root-user"]
    if subprocess.run([*isolated, "true"], check=False).returncode != 0:
        pytest.skip("cannot make a network namespace")
    listing = subprocess.run([*isolated, "sh", "-ec", KERNEL_ROUTES], capture_output=True, check=True)
    (tmp_path / "table").write_bytes(listing.stdout)
    (tmp_path / "sluice.yaml").write_text(INTERFACES + "routes: [{file: table}]")
    for dst, gateway in [
        ("8.8.8.8", "198.18.1.2"),
        ("10.9.0.1", "198.18.0."),
        ("10.1.0.1", "fe80::5"),
        ("10.2.0.1", "192.0.2.1"),
        ("10.3.0.1", "blackhole"),
    ]:
        assert gateway in explain("203.0.113.1", dst)
    assert "fe80::6" in explain("2001:db8:9::9", "2001:db8:ff::1")


def test_a_long_config_in_json_loads(tmp_path, explain):
    config = {
        "interfaces": [{"name": "a", "device": "net_null0", "addresses": ["198.18.0.1/24"]}],
        "routes": [{"prefix": f"10.{i >> 8}.{i & 255}.0/24", "via": "198.18.0.2"} for i in range(12_000)],
    }
    (tmp_path / "sluice.yaml").write_text(json.dumps(config))
    assert "10.46.223.0/24" in explain("192.0.2.9", "10.46.223.1")


def test_a_cache_of_the_largest_size_forwards(sluice, tmp_path):
    settings = "routes: [{prefix: default, via: 198.18.1.2}]\ncache: {size: 64MiB}\n"
    (tmp_path / "sluice.yaml").write_text(INTERFACES + settings)
    sluice("gen", "in.pcap", "--packets", 100)
    summary = json.loads(sluice("replay", "in.pcap", "-c", "sluice.yaml", "--json").stdout)
    assert summary["cache"]["entries"] == 16_777_216 and summary["packets"]["forwarded"] == 100


def test_a_config_may_come_through_a_pipe(sluice):
    assert sluice("check", "-c", "/dev/stdin", input=INTERFACES).stdout


def test_what_is_not_a_file_is_refused(tmp_path, refusal):
    os.mkfifo(tmp_path / "pipe")
    assert "pipe that gave nothing" in refusal("pipe")
    for path, cause in [("/dev/zero", "device"), (".", "directory"), ("absent", "No such file")]:
        assert cause in refusal(path)
        (tmp_path / "sluice.yaml").write_text(INTERFACES + f"rules: [{{file: {path}}}]")
        assert cause in refusal("sluice.yaml")


LAUGHS = "x-0: &a0 lol\n" + "".join(f"x-{i + 1}: &a{i + 1} [{f'*a{i},' * 9}]\n" for i in range(20))
MANY = str(list(range(0, 60_000, 2)))
PAST_A_LIMIT = {
    "config_size": lambda: "#" * (17 << 20),
    "brackets": lambda: "x-a: " + "[" * (15 << 20),
    "dashes": lambda: "x-a:\n" + "- " * (1 << 20),
    "aliases": lambda: LAUGHS,
    "listed_values": lambda: f"rules: [{{file: acl, not: {{dport: {MANY}}}}}]",
    "file_size": lambda: "routes: [{file: sparse, dev: lan}]",
    "unpacked_size": lambda: "routes: [{file: bomb, dev: lan}]",
    "routes": lambda: "routes: [" + "{file: table, dev: lan}," * 41 + "]",
    "rules": lambda: "rules: [" + "{file: acl}," * 26 + "]",
}
LARGE_FILES = {
    "sparse": lambda path: (path.touch(), os.truncate(path, 8 << 30)),
    "bomb": lambda path: path.write_bytes(zstd(b"\n" * (8 << 20)) * 1000),
    "table": lambda path: path.write_text("::/0\n" * 100_000),
    "acl": lambda path: path.write_text(FILTER * 10_000),
}


@pytest.mark.parametrize("limit", PAST_A_LIMIT)
def test_past_a_limit_comes_a_refusal_in_bounded_memory_and_time(tmp_path, refusal, limit):
    text = PAST_A_LIMIT[limit]()
    (tmp_path / "sluice.yaml").write_text(INTERFACES + text)
    for name, make in LARGE_FILES.items():
        if f"file: {name}" in text:
            make(tmp_path / name)
    assert "the limit of" in refusal("sluice.yaml")
