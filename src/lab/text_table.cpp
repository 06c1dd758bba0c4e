#include "sluice/lab/text_table.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "sluice/lab/chart.hpp"

namespace sluice::lab {

std::string to_text(const TextTable& table) {
    std::vector<std::vector<std::string>> lines{table.header};
    lines.insert(lines.end(), table.rows.begin(), table.rows.end());
    std::vector<std::size_t> widths(table.header.size());
    for (const auto& cells : lines) {
        for (std::size_t at = 0; at < cells.size(); ++at) widths[at] = std::max(widths[at], cells[at].size());
    }
    std::string text;
    for (const auto& cells : lines) {
        std::string line;
        for (std::size_t at = 0; at < cells.size(); ++at) {
            line += at < table.name_columns ? fmt::format("{:<{}}  ", cells[at], widths[at])
                                            : fmt::format("{:>{}}  ", cells[at], widths[at]);
        }
        text += line.substr(0, line.find_last_not_of(' ') + 1) + '\n';
    }
    return text;
}

std::string to_html(const TextTable& table) {
    const auto row = [&](const std::vector<std::string>& cells, std::string_view tag) {
        std::string html = "<tr>";
        for (std::size_t at = 0; at < cells.size(); ++at) {
            html += fmt::format("<{0}{1}>{2}</{0}>", tag, at < table.name_columns ? R"( class="name")" : "",
                                escape_markup(cells[at]));
        }
        return html + "</tr>\n";
    };
    std::string html = "<table><thead>" + row(table.header, "th") + "</thead><tbody>\n";
    for (const auto& cells : table.rows) html += cells.empty() ? "</tbody><tbody>\n" : row(cells, "td");
    return html + "</tbody></table>\n";
}

std::string percent(double share) {
    return fmt::format("{:.2f}%", share * 100);
}

}  // namespace sluice::lab
