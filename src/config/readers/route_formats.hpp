#pragma once

#include <string>
#include <string_view>

/// Recognises other tools' routing tables. Each function throws an InputError that names the format and says
/// how to convert it, and returns if the file is in none of them.
namespace sluice::config {

/// `bytes` is the file as it is stored, perhaps compressed.
void refuse_binary_route_formats(std::string_view bytes, const std::string& file);

/// `text` is decoded. Only its first lines are looked at.
void refuse_text_route_formats(std::string_view text, const std::string& file);

}  // namespace sluice::config
