"""Linux's routes and the router's, in a form that can be compared."""

import json
from ipaddress import ip_network

from harness import TIMEOUT, eventually


def objects_of(namespace):
    return {each["id"]: each for each in json.loads(namespace.run("ip -json nexthop") or "[]")}


def paths_of(route, objects, only_alive=False):
    """Each gateway, or an empty string, with its device."""
    if "nhid" in route or "group" in route:
        members = route.get("group") or [{"id": route["nhid"]}]
        return [path for member in members for path in paths_of(objects.get(member["id"], {}), objects)]
    hops = [hop for hop in route.get("nexthops", [route]) if "dev" in hop]
    hops = [hop for hop in hops if not (only_alive and "dead" in hop["flags"])]
    return [(hop.get("gateway") or hop.get("via", {}).get("host") or "", hop["dev"]) for hop in hops]


def of_linux(namespace):
    """All of the main table but the copies of the config's routes."""
    objects = objects_of(namespace)
    rows = []
    for version, default in ((4, "0.0.0.0/0"), (6, "::/0")):
        for route in json.loads(namespace.run(f"ip -json -{version} route")):
            prefix = ip_network(route["dst"].replace("default", default))
            kind = route.get("type", "unicast")
            if route.get("protocol") != "115":
                hops = sorted(paths_of(route, objects)) if kind == "unicast" else []
                rows.append((str(prefix), route.get("metric", 0), kind, route.get("protocol", "boot"), hops))
    return sorted(rows)


def of_router(router, *address):
    rows = []
    for route in json.loads(router.ask("routes", "--json", *address).stdout):
        hops = sorted((hop["via"] or "", hop["dev"]) for hop in route["next_hops"])
        rows.append((route["prefix"], route["metric"], route["type"], route["protocol"], hops))
    return sorted(rows)


def assert_same(router, namespace):
    try:
        eventually(lambda: of_router(router) == of_linux(namespace), "the same routes", TIMEOUT / 3)
    except AssertionError:
        assert of_router(router) == of_linux(namespace)
    eventually(lambda: router.status()["kernel"]["route_backlog"] == 0, "the routes to be in force")


def wait_for_route(router, prefix, present=True):
    def settled():
        listed = any(row[0] == prefix for row in of_router(router, prefix.split("/")[0]))
        return listed == present and router.status()["kernel"]["route_backlog"] == 0

    eventually(settled, f"the route to {prefix} to {'come' if present else 'go'}")


def explain(router, destination):
    source = "2001:db8::2" if ":" in destination else "198.18.0.2"
    done = router.ask(
        "explain", "--json", "--in", "lan", "--proto", "udp", "--src", source, "--dst", destination
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def assert_routes_alike(router, namespace, destinations):
    """The router comes to send each destination by one of the live paths of `ip route get`, or by none."""

    def differs(destination):
        answer = namespace.run(f"ip -json route get fibmatch {destination}", check=False)
        route = json.loads(answer)[0] if answer.startswith("[{") else {}
        theirs = [
            (gateway or destination, device)
            for gateway, device in paths_of(route, objects_of(namespace), True)
        ]
        ours = explain(router, destination)
        is_alike = (ours["next_hop"], ours["out"]) in theirs if theirs else ours["action"] == "drop"
        return None if is_alike else (answer, ours)

    for destination in destinations:
        try:
            eventually(lambda: not differs(destination), "the same answer", TIMEOUT / 3)
        except AssertionError:
            assert not differs(destination)
