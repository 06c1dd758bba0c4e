#pragma once

#include <algorithm>
#include <string>

#include <linux/rtnetlink.h>

#include "sluice/packet/bytes.hpp"

namespace sluice::port {

/// A list of netlink attributes. One that is absent reads as empty or zero.
class NetlinkAttributes {
public:
    explicit NetlinkAttributes(packet::Bytes bytes) : bytes_(bytes) {}

    [[nodiscard]] NetlinkAttributes nested(unsigned type) const { return NetlinkAttributes{find(type)}; }

    [[nodiscard]] std::string text(unsigned type) const {
        const packet::Bytes payload = find(type);
        return {payload.begin(), std::ranges::find(payload, 0)};
    }

    template <class Value>
    [[nodiscard]] Value value(unsigned type) const {
        const packet::Bytes payload = find(type);
        return payload.size() == sizeof(Value) ? packet::load<Value>(payload.data()) : Value{};
    }

    [[nodiscard]] bool has(unsigned type) const { return find(type).data() != nullptr; }

    [[nodiscard]] packet::Bytes find(unsigned type) const {
        for (std::size_t at = 0; at + sizeof(rtattr) <= bytes_.size();) {
            const auto header = packet::load<rtattr>(&bytes_[at]);
            if (header.rta_len < sizeof header || at + header.rta_len > bytes_.size()) break;
            if (static_cast<unsigned>(header.rta_type & NLA_TYPE_MASK) == type)
                return bytes_.subspan(at, header.rta_len).subspan(sizeof header);
            at += RTA_ALIGN(header.rta_len);
        }
        return {};
    }

private:
    packet::Bytes bytes_;
};

}  // namespace sluice::port
