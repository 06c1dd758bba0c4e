"""`sluice schema` has the parser's keys and words, accepts every example, and finds mistakes."""

import json
import re
import subprocess

import pytest
import yaml
from conftest import PROGRAM, ROOT
from jsonschema import Draft7Validator
from test_docs import PAGES, blocks

LAN = {"name": "lan", "device": "net_null0"}
# What an entry needs before the parser reads its other keys.
NEEDED = {
    "interfaces": {"name": "lan", "bond": ["net_null0", "net_null1"]},
    "nat": {"snat": "masquerade"},
    "limit": {"rate": "1/s"},
    "over_limit": {"rate": "1/s"},
    "over_connections": {"count": 1},
}


@pytest.fixture(scope="module")
def schema():
    printed = json.loads(subprocess.check_output([PROGRAM, "schema"]))
    Draft7Validator.check_schema(printed)
    return printed


def places(schema, node, path=()):
    """Each place in a config, as a path of keys, with its part of the schema."""
    for reference in node.get("allOf", []):
        node = schema["definitions"][reference["$ref"].rpartition("/")[2]]
    yield path, node.get("anyOf", [node])[0]
    for key, inner in node.get("properties", {}).items():
        yield from places(schema, inner, (*path, key))
    if node.get("additionalProperties"):
        yield from places(schema, node["additionalProperties"], (*path, "some-name"))


def valid_names(sluice, tmp_path, path, wrong):
    """The names that the parser suggests when it finds `wrong` at `path`."""
    for key in reversed(path):
        wrong = {key: NEEDED[key] | wrong if key in NEEDED else wrong}
    (tmp_path / "c.yaml").write_text(json.dumps({"interfaces": LAN} | wrong))
    error = sluice("check", "-c", "c.yaml", status=2).stderr
    assert "'qqqqqq'" in error, error
    return set(re.search(r"valid: ([^)]*)", error)[1].split(", "))


def test_each_map_has_the_parsers_keys(sluice, schema, tmp_path):
    maps = [(path, node["properties"]) for path, node in places(schema, schema) if "properties" in node]
    assert len(maps) >= 20
    for path, keys in maps:
        assert set(keys) - {"comment"} == valid_names(sluice, tmp_path, path, {"qqqqqq": 1}), path


def test_each_choice_has_the_parsers_words(sluice, schema, tmp_path):
    choices = {tuple(node["enum"]): path for path, node in places(schema, schema) if "enum" in node}
    assert len(choices) >= 8
    for words, path in choices.items():
        refused_here = {"continue", "return", "jump"} if path == ("default_action",) else set()
        assert valid_names(sluice, tmp_path, path, "qqqqqq") - refused_here <= set(words), path


def test_each_key_of_a_section_is_described(schema):
    sections = [node for path, node in places(schema, schema) if len(path) == 1 and "properties" in node]
    assert [
        key for node in sections for key, of in node["properties"].items() if "description" not in of
    ] == []


def test_every_example_is_valid(sluice, schema):
    files = [*ROOT.glob("config/*.yaml"), *ROOT.glob("tests/e2e/release-*/*.yaml")]
    texts = [path.read_text() for path in files] + [block for page in PAGES for block in blocks(page, "yaml")]
    texts.append(sluice("import", ROOT / "config/gateway.iptables").stdout)
    assert len(texts) >= 30
    for text in texts:
        Draft7Validator(schema).validate({"interfaces": LAN} | yaml.safe_load(text))


@pytest.mark.parametrize(
    "text",
    [
        "rule: []",
        "rules: [{dprot: 22}]",
        "rules: [[{action: dorp}]]",
        "rules: [{state: [new, old]}]",
        "rules: [{not: {action: drop}}]",
        "chains: {web: [{limit: {burst: 5}}]}",
        "sets: {listed: {path: list.txt}}",
        "interfaces: [{device: net_null0}]",
        "cache: {verify: maybe}",
        "conntrack: {max: many}",
    ],
)
def test_a_mistake_is_found(schema, text):
    assert not Draft7Validator(schema).is_valid({"interfaces": LAN} | yaml.safe_load(text))
