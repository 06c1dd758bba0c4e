#!/usr/bin/python3
"""Prints the config's JSON Schema as a C++ string. Each key's description comes from the reference given.

The schema checks keys, types and fixed words, and leaves all else to `sluice check`. test_schema.py compares
it with the parser.
"""

import json
import re
import sys
from pathlib import Path
from typing import Any

Schema = dict[str, Any]
REFERENCE = Path(sys.argv[1]).read_text(encoding="utf-8")
DEFINITIONS: dict[str, Schema] = {}


def descriptions(section: str) -> dict[str, str]:
    """For each key in the tables under the section's heading, the last cell of its row."""
    text = "".join(re.findall(rf"^### [^\n]*`{section}`.*?(?=^#)", REFERENCE, re.MULTILINE | re.DOTALL))
    return {
        key: re.sub(r"\[([^]]*)\]\([^)]*\)", r"\1", meaning)
        for names, meaning in re.findall(r"^\| (`.*?) \|(?:.*\|)? (.*) \|$", text, re.MULTILINE)
        for key in re.findall(r"`(?:\w+\.)?(\w+)`", names)
    }


def keys(section: str, /, **values: Schema) -> Schema:
    """A map with these keys, which the reference describes under `section`."""
    texts = descriptions("rules") | descriptions(section)
    described = {key: value | {"description": texts[key]} for key, value in values.items() if key in texts}
    properties = values | described | {"comment": VALUE | {"description": "Any text, which Sluice ignores."}}
    return {"type": ["object", "null"], "properties": properties, "additionalProperties": False}


def one_or_list(name: str, item: Schema) -> Schema:
    """The parser takes a single item in place of a list, and splices lists inside a list."""
    DEFINITIONS[name] = item | {"type": [*item["type"], "array"], "items": {"$ref": f"#/definitions/{name}"}}
    return {"allOf": [DEFINITIONS[name]["items"]]}


def word(words: str) -> Schema:
    return {"enum": words.split()}


def word_or_list(words: str) -> Schema:
    return {"anyOf": [word(words), {"type": "array", "items": {"anyOf": [word(words), {"type": "array"}]}}]}


def with_not(fields: dict[str, Schema]) -> dict[str, Schema]:
    return fields | {"not": keys("rules", **fields)}


def by_name(value: Schema) -> Schema:
    return {"type": ["object", "null"], "additionalProperties": value}


VALUE: Schema = {"type": ["string", "number", "boolean"]}
OPTIONAL: Schema = {"type": [*VALUE["type"], "null"]}
VALUES = one_or_list("values", OPTIONAL)
NUMBER: Schema = {"type": ["integer", "string"], "minimum": 0, "pattern": "^[0-9]"}
BOOLEAN: Schema = {"enum": [True, False, *"true false yes no on off".split()]}
POLICIES = "adaptive lru fifo sp slru hpc hpc1 hpc2 hpc8 hpc16 lfu lfu2 probabilistic lfc l2a wlru none"
DECISIONS = "forward accept permit allow drop deny reject"

PER = {"per": word("src dst"), "per_prefix": VALUES}
FIELDS = dict.fromkeys("in out src dst proto sport dport dst_before_nat dport_before_nat".split(), VALUES)
FIELDS |= dict.fromkeys("icmp_type icmp_code tcp_flags match_dscp length ttl".split(), VALUES)
FIELDS |= dict.fromkeys("local fragment has_dnat".split(), BOOLEAN)
FIELDS["state"] = word_or_list("new established related invalid any")
FIELDS["fails_rpf"] = word("strict loose")
CONNECTIONS = keys("rules", count=NUMBER, **PER) | {"type": ["object", "integer"], "required": ["count"]}
RULE_FIELDS = FIELDS | {"over_connections": CONNECTIONS}
LIMIT = keys("rules", rate=VALUE, burst=VALUE, max=NUMBER, **PER) | {
    "type": ["object", "string"],
    "required": ["rate"],
}

INTERFACE = keys(
    "interfaces",
    **dict.fromkeys("name device parent mac tcp_mss".split(), VALUE),
    vlan=NUMBER,
    mtu=NUMBER,
    addresses=VALUES,
    bond=VALUES,
    bond_mode=word("lacp active-backup"),
    gso=BOOLEAN,
    promiscuous=BOOLEAN,
)
NEIGHBOR = keys("neighbors", address=VALUE, mac=VALUE, dev=VALUE, interface=VALUE)
ROUTE = keys(
    "routes",
    **dict.fromkeys("file dev interface".split(), VALUE),
    prefix=VALUES,
    via=VALUES,
    onlink=BOOLEAN,
    blackhole=BOOLEAN,
    metric=NUMBER,
)
RULE = keys(
    "rules",
    **with_not(RULE_FIELDS),
    **dict.fromkeys(
        "name file payload jump reject_with dscp tcp_mss dev add_src_to add_dst_to".split(), VALUE
    ),
    action=word(f"{DECISIONS} continue return jump"),
    limit=LIMIT,
    over_limit=LIMIT,
    log=BOOLEAN,
    fallback=BOOLEAN,
    via=VALUES,
)
RULES = one_or_list("rules", RULE)
SET = keys("sets", file=VALUE, optional=BOOLEAN, dynamic=BOOLEAN, max=NUMBER, timeout=VALUE)
NAT = keys("nat", **with_not(FIELDS), name=VALUE, snat=VALUE, ports=VALUE, dnat=VALUES, proxy_arp=BOOLEAN)

CONFIG = keys(
    "config",
    interfaces=one_or_list("interfaces", INTERFACE | {"required": ["name"]}),
    neighbors=one_or_list("neighbors", NEIGHBOR | {"required": ["address", "mac"]}),
    routes=one_or_list("routes", ROUTE),
    rules=RULES,
    default_action=word(DECISIONS),
    chains=by_name(RULES),
    sets=by_name(SET | {"type": ["object", "array", "string", "number"], "items": VALUES}),
    nat=one_or_list("nat", NAT),
    conntrack=keys("conntrack", max=NUMBER, counters=BOOLEAN),
    kernel=keys("kernel", netns=VALUE, connections=BOOLEAN, compare_metrics=BOOLEAN),
    cache=keys(
        "cache",
        policy=word(POLICIES),
        size=VALUE,
        entries=NUMBER,
        ways=NUMBER,
        verify=BOOLEAN,
        hash=word("auto rss crc32c xor"),
        compare=word_or_list(POLICIES),
    ),
    lcores=keys(
        "lcores",
        workers=VALUES,
        slow_path=VALUES,
        idle=word("sleep poll"),
        spread=word("auto always never"),
        miss_queue=NUMBER,
    ),
    inspect=keys("inspect", depth=VALUE, flows=NUMBER, timeout=VALUE, on_full=word("pass drop")),
    stats=keys("stats", interval=VALUE, listen=OPTIONAL, file=OPTIONAL, max_rules=NUMBER),
    sflow=keys("sflow", collector=VALUE, rate=NUMBER, interval=VALUE, agent=VALUE, netns=VALUE),
    control=keys("control", socket=OPTIONAL),
)
SCHEMA = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "Sluice's config"} | CONFIG
SCHEMA |= {"type": "object", "required": ["interfaces"], "patternProperties": {"^x-": {}}}
print(f'R"json({json.dumps(SCHEMA | {"definitions": DEFINITIONS}, indent=2)})json"')
