# Rules that match on content: an HTTP host, a TLS server name and a DNS name. See docs/payload-rules.md.
#
#   sluice explain -c config/payload.yaml --src 198.18.0.5 --dst 192.0.2.1 --proto tcp --dport 80 \
#       --payload 'GET / HTTP/1.1\r\nHost: blocked.example\r\n\r\n'
interfaces:
  - {name: lan, device: "linux:veth0", addresses: [198.18.0.1/24]}
  - {name: wan, device: "linux:veth1", addresses: [198.18.1.1/24]}
routes:
  - {prefix: 0.0.0.0/0, via: 198.18.1.2}

# Single quotes keep a pattern's backslashes as they are.
rules:
  # This host's flows match here first, so they are never inspected.
  - {name: admin, src: 198.18.0.10}

  - name: blocked-site
    proto: tcp
    dport: 80
    payload: '(?i)\nhost:[ \t]*blocked\.example(:\d+)?[ \t]*\r?\n'
    action: drop

  # In a ClientHello the name follows a zero and its length in two bytes: 17 is \x00\x11.
  - name: video
    proto: tcp
    dport: 443
    payload: '(?is)^\x16\x03.*\x00\x00\x11video\.example\.com'
    dscp: af41

  # In DNS each label follows its length. This matches ads.example.net and the names under it.
  - name: ads
    proto: [udp, tcp]
    dport: 53
    payload: '(?i)\x03ads\x07example\x03net\x00'
    action: drop

# The defaults.
inspect: {depth: 8KiB, flows: 16384, timeout: 60s, on_full: pass}
