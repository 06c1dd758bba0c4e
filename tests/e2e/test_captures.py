"""`sim` and `replay` on the files that people have, with Wireshark's tools as the independent answer."""

import json
import struct
import subprocess
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import pytest

EXTENSION_FIELDS = {
    "0": "ipv6.hopopts.nxt",
    "43": "ipv6.routing.nxt",
    "44": "ipv6.fraghdr.nxt",
    "51": "ah.next_header",
    "60": "ipv6.dstopts.nxt",
}
TRANSPORTS = {"6": "tcp", "17": "udp", "132": "sctp"}
FIELDS = [
    *"frame.protocols ip.src ip.dst ip.cur_rt ip.proto ip.frag_offset".split(),
    *"ipv6.src ipv6.dst ipv6.nxt ipv6.fraghdr.offset".split(),
    *EXTENSION_FIELDS.values(),
    *(f"{name}.{end}port" for name in TRANSPORTS.values() for end in ("src", "dst")),
]
NOT_IP = {"pcpp_microsecs_big_endian.pcap": "NETLINK"}
COMMANDS = {"sim": ["--policy", "lru", "--entries", "64"], "replay": []}


def output_of(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, **options).stdout


def outermost_flow(line):
    """The 5-tuple of a line of tshark's FIELDS, or None if the packet is not IP."""
    values = {name: text.split(",") for name, text in zip(FIELDS, line.split("\t"))}
    layers = values["frame.protocols"][0].split(":")
    # Under MPLS, tshark 4.4 leaves the IP layer out of that list, but still fills in its fields.
    ip = next((name for name in [*layers, "ip", "ipv6"] if values.get(f"{name}.src", [""])[0]), None)
    if ip is None:
        return None
    if ip == "ip":
        protocol, offset = values["ip.proto"][0], values["ip.frag_offset"][0]
        # Under a source route, tshark's ip.dst is the route's end, and this is the header's own field.
        values["ip.dst"][0] = values["ip.cur_rt"][0] or values["ip.dst"][0]
    else:
        protocol, offset = values["ipv6.nxt"][0], values["ipv6.fraghdr.offset"][0] or "0"
        while protocol in EXTENSION_FIELDS:
            protocol = values[EXTENSION_FIELDS[protocol]].pop(0)
    transport = TRANSPORTS.get(protocol) if offset == "0" else None
    ports = transport and (values[f"{transport}.srcport"][0], values[f"{transport}.dstport"][0])
    return values[f"{ip}.src"][0], values[f"{ip}.dst"][0], protocol, ports


@pytest.fixture(scope="module")
def expected(data, tmp_path_factory):
    """What tshark sees in each capture. It is slow to start, so it reads them joined into one."""
    captures = [path for path in sorted((data / "captures").iterdir()) if path.name not in NOT_IP]
    joined = tmp_path_factory.mktemp("captures") / "joined.pcapng"
    output_of("mergecap", "-a", "-I", "none", "-w", joined, *captures)
    counts = output_of("capinfos", "-Trc", *captures, text=True).splitlines()
    options = [
        "-n",
        "-o",
        "ip.defragment:FALSE",
        "-o",
        "ipv6.defragment:FALSE",
        "-o",
        "tcp.desegment_tcp_streams:FALSE",
    ]
    fields = [f"-e{field}" for field in FIELDS]
    lines = iter(output_of("tshark", "-r", joined, "-Tfields", *options, *fields, text=True).splitlines())
    seen = {}
    for capture, count in zip(captures, counts):
        flows = [outermost_flow(line) for line in islice(lines, int(count.split("\t")[1]))]
        ip_flows = [flow for flow in flows if flow]
        seen[capture] = {"packets": len(flows), "ip_packets": len(ip_flows), "flows": len(set(ip_flows))}
    assert len(seen) > 40 and next(lines, None) is None
    return seen


@pytest.fixture(params=COMMANDS)
def count_packets(request, sluice):
    """Runs one of the commands that read captures, and returns how many packets it saw, and its log."""

    def run(capture, **options):
        done = sluice(request.param, capture, "--json", *COMMANDS[request.param], **options)
        if done.returncode != 0:
            return None, done.stderr
        result = json.loads(done.stdout)
        return (
            result["trace"]["packets"] if request.param == "sim" else result["packets"]["received"],
            done.stderr,
        )

    return run


@pytest.fixture
def capture(sluice, tmp_path):
    """5000 records of 76 bytes each."""
    sluice("gen", "plain.pcap", "--packets", 5000)
    return tmp_path / "plain.pcap"


def results_of(sluice, command, paths):
    with ThreadPoolExecutor(2) as pool:
        runs = pool.map(lambda path: sluice(command, path, "--json", *COMMANDS[command]), paths)
        return {path: json.loads(run.stdout) for path, run in zip(paths, runs)}


def test_sim_sees_the_packets_and_flows_that_tshark_does(sluice, expected):
    for path, result in results_of(sluice, "sim", expected).items():
        assert {name: result["trace"][name] for name in expected[path]} == expected[path], path


def test_replay_accounts_for_every_packet_that_tshark_sees(sluice, expected):
    for path, result in results_of(sluice, "replay", expected).items():
        packets = result["packets"]
        assert packets["received"] == expected[path]["packets"], path
        assert packets["received"] == packets["forwarded"] + packets["local"] + packets["dropped"], path
        assert packets["dropped"] == sum(result["drops"].values()), path


def test_a_link_type_without_ip_is_named(count_packets, data):
    for name, link_type in NOT_IP.items():
        assert link_type in count_packets(data / "captures" / name, status=2)[1]


@pytest.mark.parametrize("program", ["gzip", "zstd", "xz", "bzip2"])
def test_compression_is_found_by_content(count_packets, capture, program):
    packed = capture.with_name("no suffix")
    packed.write_bytes(output_of(program, "-c", capture))
    assert count_packets(packed)[0] == 5000


def test_standard_input_may_be_a_compressed_pipe(count_packets, capture):
    with subprocess.Popen(["zstd", "-c", capture], stdout=subprocess.PIPE) as producer:
        assert count_packets("-", stdin=producer.stdout)[0] == 5000


def test_a_cut_off_capture_gives_its_whole_packets_and_a_warning(count_packets, capture):
    capture.write_bytes(capture.read_bytes()[: 24 + 76 * 1234 + 40])
    packets, log = count_packets(capture)
    assert packets == 1234 and "cut off" in log


def test_a_cut_off_gzip_gives_all_that_gzip_can_save(count_packets, capture):
    capture.write_bytes(output_of("gzip", "-c", capture)[:30000])
    saved = subprocess.run(["gzip", "-dc"], input=capture.read_bytes(), capture_output=True).stdout
    packets, log = count_packets(capture)
    assert packets == (len(saved) - 24) // 76 and "cut off" in log


def test_a_corrupt_length_is_an_error_with_its_offset(count_packets, capture):
    capture.write_bytes(capture.read_bytes()[: 24 + 76] + struct.pack("<4I", 0, 0, 2**32 - 1, 60))
    assert "plain.pcap: corrupt at byte 100" in count_packets(capture, status=2)[1]


@pytest.mark.parametrize(
    "name, message", [("missing", "No such file"), (".", "directory"), (__file__, "not a capture")]
)
def test_what_is_no_capture_is_refused(count_packets, name, message):
    assert message in count_packets(name, status=2)[1]


OUTPUTS = [("sim", "--report"), ("replay", "--out"), ("replay", "--verdicts")]


@pytest.mark.parametrize("command, option", OUTPUTS)
def test_an_output_that_is_the_input_is_refused(sluice, capture, command, option):
    before = capture.read_bytes()
    capture.with_name("link").symlink_to(capture)
    assert "same file" in sluice(command, capture, option, "link", status=2).stderr
    with capture.open() as redirected:
        assert "same file" in sluice(command, "-", option, capture, stdin=redirected, status=2).stderr
    assert capture.read_bytes() == before


@pytest.mark.parametrize("command, option", OUTPUTS)
def test_a_full_disk_is_an_error(sluice, capture, command, option):
    assert "No space left" in sluice(command, capture, option, "/dev/full", status=1).stderr
