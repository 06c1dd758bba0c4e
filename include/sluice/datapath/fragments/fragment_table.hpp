#pragma once

#include <optional>

#include "sluice/datapath/fragments/datagram_table.hpp"
#include "sluice/datapath/fragments/first_fragment_log.hpp"

namespace sluice::datapath {

/// Where connections are tracked, one worker's memory of first fragments. It keeps each under its interface
/// until the datagram is complete, and shares it with the other links and workers through the log. Only the
/// constructor allocates.
class FragmentTable {
public:
    explicit FragmentTable(FirstFragmentLog& log) : log_(log) {}

    void remember(const FirstFragment& first, const packet::FragmentPlace& place);
    /// Finds the first fragment for a later one that has this key, and counts the later one as passed.
    std::optional<FirstFragment> recall(const packet::FlowKey& key, const packet::FragmentPlace& place,
                                        cache::Time now);

    [[nodiscard]] const FirstFragmentLog& log() const { return log_; }

    /// What the fragments of one datagram share, by whichever link they come.
    static packet::FlowKey datagram_key(const packet::FlowKey& fragment, const packet::FragmentPlace& place);

private:
    FirstFragmentLog& log_;
    DatagramTable<FirstFragment, 8192> firsts_;
};

}  // namespace sluice::datapath
