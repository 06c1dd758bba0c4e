#pragma once

#include <string>
#include <utility>

#include "sluice/control/stream.hpp"

namespace sluice::control {

/// Sends lines of text, or the elements of a JSON array, in replies of a moderate size.
class ItemWriter {
public:
    ItemWriter(const Stream& stream, bool as_json, std::string heading = {})
        : stream_(stream), as_json_(as_json), text_(as_json ? "[" : std::move(heading)) {}

    void add(const std::string& item) {
        constexpr std::size_t reply_size = 32 << 10;
        if (as_json_ && !std::exchange(is_first_, false)) text_ += ',';
        text_ += item;
        if (text_.size() >= reply_size) stream_.send(std::exchange(text_, {}), Reply::Outcome::partial);
    }
    void finish() { stream_.send(as_json_ ? text_ + "]\n" : text_); }

private:
    const Stream& stream_;
    bool as_json_;
    bool is_first_ = true;
    std::string text_;
};

}  // namespace sluice::control
