#include "features.hpp"

#include <fmt/format.h>

#include "sluice/text/printable.hpp"

namespace sluice::import {
namespace {

struct Feature {
    std::string_view words;
    std::string_view keywords;  ///< Each stands between commas.

    [[nodiscard]] bool has(std::string_view keyword) const {
        return keywords.find(fmt::format(",{},", keyword)) != std::string_view::npos;
    }
};

constexpr Feature marks{"packet and connection marks",
                        ",mark,connmark,MARK,CONNMARK,HMARK,IPMARK,meta mark,ct mark,"};
constexpr Feature classes{"traffic classes for tc", ",CLASSIFY,IMQ,meta priority,"};

constexpr Feature features[] = {
    marks,
    classes,
    {"protocol helpers", ",helper,--helper,ct helper,ct expectation,"},
    {"redirection to the router itself (REDIRECT, TPROXY)", ",REDIRECT,TPROXY,redirect,tproxy,socket,"},
    {"exemptions from connection tracking (NOTRACK)", ",NOTRACK,--notrack,notrack,"},
    {"tests of bridge ports (physdev)", ",physdev,meta ibrname,meta obrname,"},
    {"tests of MAC addresses", ",mac,eui64,ether saddr,ether daddr,"},
    {"IPsec policies", ",policy,ipsec,meta ipsec,meta secpath,rt ipsec,"},
    {"tests of the time", ",time,meta time,meta day,meta hour,"},
    {"tests of a packet's bytes (string, u32, bpf)", ",string,u32,bpf,payload,"},
    {"tests of IPv6 extension headers", ",rt,frag,hbh,dst,mh,ipv6header,exthdr,"},
    {"tests of TCP options", ",tcpmss,--tcp-option,tcp option,"},
    {"random or round-robin choices", ",statistic,numgen,"},
    {"quotas and the byte counts of connections", ",quota,connbytes,ct bytes,ct packets,"},
    {"queues to a program (NFQUEUE)", ",NFQUEUE,QUEUE,queue,"},
    {"SYN proxies", ",SYNPROXY,synproxy,"},
    {"copies of packets (TEE, dup)", ",TEE,dup,"},
    {"translation of one prefix to another (NETMAP)", ",NETMAP,SNPT,DNPT,netmap,"},
    {"changes to the TTL", ",TTL,HL,ip ttl,ip6 hoplimit,"},
    {"security labels", ",SECMARK,CONNSECMARK,meta secmark,ct secmark,"},
    {"removals of an address from a set", ",--del-set,--remove,delete,"},
};

}  // namespace

std::string feature_of(std::string_view kind, std::string_view keyword) {
    for (const Feature& feature : features)
        if (feature.has(keyword)) return std::string{feature.words};
    return fmt::format("{} {}", kind, quote(keyword));
}

bool is_mark(std::string_view keyword) {
    return marks.has(keyword) || classes.has(keyword);
}

}  // namespace sluice::import
