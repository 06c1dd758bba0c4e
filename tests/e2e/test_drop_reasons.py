"""Every packet is counted, and the manual explains each reason for a drop."""

import re

from conftest import ROOT
from harness import eventually
from virtual_router import router_config, udp_frame, write_capture


def test_the_manual_lists_every_drop_reason_in_order():
    header = (ROOT / "include/sluice/packet/fate.hpp").read_text().partition("};")[0]
    fates = re.findall(r"^    (\w+),", header, re.MULTILINE)
    page = (ROOT / "docs/robustness.md").read_text()
    section = page[page.index("## Drop reasons") : page.index("## Limits")]
    assert re.findall(r"^\| `(\w+)` \|", section, re.MULTILINE) == fates[fates.index("rule") :]


def test_fragments_that_loop_back_are_counted_until_their_ttl_runs_out(network, tmp_path):
    config = router_config(write_capture(tmp_path / "in.pcap", [udp_frame(1, length=1000)]), stays=False)
    config["interfaces"][1] |= {"device": "net_ring0", "mtu": 576, "promiscuous": True}
    router = network.start(**config)
    eventually(lambda: router.status()["drops"].get("ttl_expired", 0) >= 2, "both fragments to expire")
    assert router.stop()["packets"]["forwarded"] >= 1 + 2 * 62
