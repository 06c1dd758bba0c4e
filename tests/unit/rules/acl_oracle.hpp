#pragma once

#include <memory>
#include <stdexcept>

#include <rte_acl.h>

#include "sluice/config/config.hpp"
#include "support/eal.hpp"

namespace sluice::test {

/// DPDK's classifier, for IPv4 rules that have one value in each field of the 5-tuple.
class AclOracle {
public:
    explicit AclOracle(const std::vector<config::Rule>& rules) : size_(rules.size()) {
        using packet::FlowKey;
        const std::string name = eal::unique_name("acl");
        const rte_acl_param parameters{name.c_str(), static_cast<int>(eal().table_heap()), sizeof(Rule),
                                       size_};
        context_.reset(rte_acl_create(&parameters));
        for (std::uint32_t rank = 0; rank < size_; ++rank) {
            const Rule rule = convert(rules[rank].match, rank);
            check(rte_acl_add_rules(context_.get(), reinterpret_cast<const rte_acl_rule*>(&rule), 1));
        }
        const rte_acl_config layout{
            .num_categories = 1,
            .num_fields = 5,
            .defs = {{RTE_ACL_FIELD_TYPE_BITMASK, 1, 0, 0, offsetof(FlowKey, protocol)},
                     {RTE_ACL_FIELD_TYPE_MASK, 4, 1, 1, offsetof(FlowKey, src_head)},
                     {RTE_ACL_FIELD_TYPE_MASK, 4, 2, 2, offsetof(FlowKey, dst_head)},
                     {RTE_ACL_FIELD_TYPE_RANGE, 2, 3, 3, offsetof(FlowKey, sport_be)},
                     {RTE_ACL_FIELD_TYPE_RANGE, 2, 4, 3, offsetof(FlowKey, dport_be)}}};
        check(rte_acl_build(context_.get(), &layout));
    }

    /// The position of the first rule that matches, or the number of rules.
    std::uint32_t operator()(const packet::FlowKey& key) const {
        const auto* bytes = reinterpret_cast<const std::uint8_t*>(&key);
        std::uint32_t number = 0;
        check(rte_acl_classify(context_.get(), &bytes, &number, 1, 1));
        return number == 0 ? size_ : number - 1;
    }

private:
    RTE_ACL_RULE_DEF(Rule, 5);

    static Rule convert(const config::Match& match, std::uint32_t rank) {
        const auto field = [](std::uint64_t value, std::uint64_t mask_or_high) {
            return rte_acl_field{{.u64 = value}, {.u64 = mask_or_high}};
        };
        const auto address = [&](const packet::Prefix& prefix) {
            return field(packet::load_be32(prefix.address.bytes.data()), prefix.length);
        };
        return {{1, static_cast<std::int32_t>(RTE_ACL_MAX_PRIORITY - rank), rank + 1},
                {field(static_cast<std::uint8_t>(match.proto.at(0)), 0xff), address(match.src.at(0)),
                 address(match.dst.at(0)), field(match.sport.at(0).low, match.sport.at(0).high),
                 field(match.dport.at(0).low, match.dport.at(0).high)}};
    }

    static void check(int status) {
        if (status != 0) throw std::runtime_error("rte_acl failed with " + std::to_string(status));
    }

    std::uint32_t size_;
    std::unique_ptr<rte_acl_ctx, decltype(&rte_acl_free)> context_{nullptr, rte_acl_free};
};

}  // namespace sluice::test
