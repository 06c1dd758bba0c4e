#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

/// Charts as SVG that needs no script, style sheet or font, so that it also stands alone as a file.
namespace sluice::lab {

/// For text and attribute values in HTML and SVG.
std::string escape_markup(std::string_view text);

enum class Unit : std::uint8_t {
    count,
    percent,  ///< Values are shares: 0.5 shows as 50%.
    bytes,
    seconds,
};

/// As an axis or a label shows it.
std::string short_text(double value, Unit unit);

/// Colours that people with any common colour blindness can tell apart. They repeat after seven.
std::string_view palette(std::size_t index);
inline constexpr std::string_view background_colour = "#c3c9d1";
inline constexpr std::string_view oracle_colour = "#4b5563";

struct Point {
    double x = 0;
    double y = 0;
};

struct Line {
    std::string name;
    std::string_view colour;
    std::vector<Point> points;
    bool dashed = false;
};

struct LineChart {
    std::string title;
    std::string x_label;
    Unit x_unit = Unit::count;
    Unit y_unit = Unit::count;
    bool doubling_x = false;  ///< A logarithmic axis, with ticks at powers of two.
    /// The first is drawn on top. Lines of one name share an entry in the legend.
    std::vector<Line> lines;
};

struct Bar {
    std::string name;
    std::vector<double> parts;  ///< Stacked. A lone part may be negative.
    std::string_view colour;    ///< Overrides the parts' own.
};

struct BarChart {
    std::string title;
    Unit unit = Unit::percent;
    std::vector<std::string> part_names;  ///< For the legend, if bars have several parts.
    std::vector<Bar> bars;
};

std::string to_svg(const LineChart& chart);
std::string to_svg(const BarChart& chart);

}  // namespace sluice::lab
