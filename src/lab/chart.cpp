#include "sluice/lab/chart.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include <fmt/core.h>

namespace sluice::lab {
namespace {

constexpr double chart_width = 640;
constexpr double title_height = 44;

/// Maps values to pixels, and knows where the ticks go.
struct Scale {
    double low = 0;
    double high = 1;
    double first_pixel = 0;
    double last_pixel = 0;
    bool doubling = false;
    std::vector<double> ticks;

    [[nodiscard]] double operator()(double value) const {
        const double along =
            doubling ? std::log2(value / low) / std::log2(high / low) : (value - low) / (high - low);
        return first_pixel + along * (last_pixel - first_pixel);
    }
};

/// Covers zero, `low` and `high` in round steps.
Scale linear_scale(double low, double high, double first_pixel, double last_pixel) {
    low = std::min(low, 0.0);
    if (high <= low) high = low + 1;
    high = std::max(high, 0.0);
    const double rough = (high - low) / 6;
    const double decade = std::pow(10, std::floor(std::log10(rough)));
    const double step = decade * (rough <= decade       ? 1
                                  : rough <= 2 * decade ? 2
                                  : rough <= 5 * decade ? 5
                                                        : 10);
    const int first = static_cast<int>(std::floor(low / step));
    const int last = static_cast<int>(std::ceil(high / step));
    Scale scale{first * step, last * step, first_pixel, last_pixel};
    for (int tick = first; tick <= last; ++tick) scale.ticks.push_back(tick * step);
    return scale;
}

Scale doubling_scale(double low, double high, double first_pixel, double last_pixel) {
    const int first = static_cast<int>(std::floor(std::log2(std::max(low, 1.0))));
    const int last = std::max(first + 1, static_cast<int>(std::ceil(std::log2(std::max(high, 1.0)))));
    Scale scale{std::exp2(first), std::exp2(last), first_pixel, last_pixel, true};
    for (int power = first; power <= last; power += 1 + (last - first) / 10)
        scale.ticks.push_back(std::exp2(power));
    return scale;
}

class Canvas {
public:
    Canvas(const std::string& title, double height)
        : svg_(fmt::format(
              R"(<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {0} {1}" width="{0}" height="{1}" )"
              R"(role="img" aria-label="{2}" font-family="system-ui, sans-serif" font-size="12" )"
              R"(fill="#374151"><rect width="100%" height="100%" fill="#fff"/>)"
              R"(<text x="12" y="24" font-size="14" font-weight="600" fill="#111827">{2}</text>)",
              chart_width, height, escape_markup(title))) {}

    void text(Point at, std::string_view anchor, std::string_view words) {
        svg_ += fmt::format(
            "\n"
            R"(<text x="{:.1f}" y="{:.1f}" text-anchor="{}">{}</text>)",
            at.x, at.y + 4, anchor, escape_markup(words));
    }

    void rule(Point from, Point to, bool strong) {
        svg_ += fmt::format(
            "\n"
            R"(<path d="M{:.1f} {:.1f}L{:.1f} {:.1f}" stroke="{}"/>)",
            from.x, from.y, to.x, to.y, strong ? "#6b7280" : "#e5e7eb");
    }

    void box(Point corner, Point size, std::string_view colour, std::string_view tip) {
        svg_ += fmt::format(
            "\n"
            R"(<rect x="{:.1f}" y="{:.1f}" width="{:.1f}" height="{:.1f}" fill="{}">)"
            "<title>{}</title></rect>",
            corner.x, corner.y, size.x, size.y, colour, escape_markup(tip));
    }

    void dot(Point at, std::string_view colour, std::string_view tip) {
        svg_ += fmt::format(
            "\n"
            R"(<circle cx="{:.1f}" cy="{:.1f}" r="3" fill="{}"><title>{}</title></circle>)",
            at.x, at.y, colour, escape_markup(tip));
    }

    void stroke(const Line& style, const std::vector<Point>& pixels) {
        svg_ += "\n<polyline points=\"";
        for (const Point& pixel : pixels) svg_ += fmt::format("{:.1f},{:.1f} ", pixel.x, pixel.y);
        svg_ += fmt::format(R"(" fill="none" stroke="{}" stroke-width="{}" stroke-linejoin="round"{}/>)",
                            style.colour, style.colour == background_colour ? 1 : 2,
                            style.dashed ? R"( stroke-dasharray="5 4")" : "");
    }

    std::string finish() && { return std::move(svg_) + "\n</svg>"; }

private:
    std::string svg_;
};

void draw_x_ticks(Canvas& canvas, const Scale& x, Unit unit, double top, double bottom) {
    for (const double tick : x.ticks) {
        canvas.rule({x(tick), top}, {x(tick), bottom}, tick == 0);
        canvas.text({x(tick), bottom + 14}, "middle", short_text(tick, unit));
    }
}

void draw_line(Canvas& canvas, const LineChart& chart, const Line& line, const Scale& x, const Scale& y) {
    constexpr std::size_t most_dots = 12;
    std::vector<Point> pixels;
    for (const Point& point : line.points) {
        pixels.push_back({x(point.x), y(point.y)});
        if (line.points.size() > most_dots || line.colour == background_colour) continue;
        canvas.dot(pixels.back(), line.colour,
                   fmt::format("{} at {}: {}", line.name, short_text(point.x, chart.x_unit),
                               short_text(point.y, chart.y_unit)));
    }
    canvas.stroke(line, pixels);
}

void draw_legend(Canvas& canvas, const std::vector<Line>& lines, Point at) {
    for (auto line = lines.begin(); line != lines.end(); ++line) {
        if (std::any_of(lines.begin(), line, [&](const Line& other) { return other.name == line->name; }))
            continue;
        canvas.stroke(*line, {at, {at.x + 22, at.y}});
        canvas.text({at.x + 28, at.y}, "start", line->name);
        at.y += 20;
    }
}

double total(const Bar& bar) {
    return std::accumulate(bar.parts.begin(), bar.parts.end(), 0.0);
}

void draw_bar(Canvas& canvas, const BarChart& chart, const Bar& bar, const Scale& x, double middle) {
    double reached = 0;
    for (std::size_t part = 0; part < bar.parts.size(); ++part) {
        const double from = x(reached);
        const double to = x(reached += bar.parts[part]);
        const std::string& name = chart.part_names.empty() ? bar.name : chart.part_names[part];
        canvas.box({std::min(from, to), middle - 7}, {std::abs(to - from), 14},
                   bar.colour.empty() ? palette(part) : bar.colour,
                   name + ": " + short_text(bar.parts[part], chart.unit));
    }
    canvas.text({x.first_pixel - 10, middle}, "end", bar.name);
    canvas.text({x(std::max(reached, 0.0)) + 6, middle}, "start", short_text(reached, chart.unit));
}

}  // namespace

std::string escape_markup(std::string_view text) {
    std::string escaped;
    for (const char letter : text) {
        switch (letter) {
            case '&': escaped += "&amp;"; break;
            case '<': escaped += "&lt;"; break;
            case '>': escaped += "&gt;"; break;
            case '"': escaped += "&quot;"; break;
            default: escaped += letter;
        }
    }
    return escaped;
}

std::string short_text(double value, Unit unit) {
    const double size = std::abs(value);
    if (unit == Unit::percent) {
        const double steps = size < 0.01 ? 1000 : 10;
        return fmt::format("{:g}%", std::round(value * 100 * steps) / steps);
    }
    if (unit == Unit::seconds) return fmt::format("{:g} s", value);
    if (unit == Unit::bytes) {
        if (size < 1 << 10) return fmt::format("{:g} B", value);
        return size < 1 << 20 ? fmt::format("{:.4g} KiB", value / (1 << 10))
                              : fmt::format("{:.4g} MiB", value / (1 << 20));
    }
    if (size < 1e4) return fmt::format("{:.4g}", value);
    return size < 1e6 ? fmt::format("{:.4g}k", value / 1e3) : fmt::format("{:.4g}M", value / 1e6);
}

std::string_view palette(std::size_t index) {
    // Okabe and Ito's.
    constexpr std::string_view colours[] = {"#0072b2", "#d55e00", "#009e73", "#e69f00",
                                            "#cc79a7", "#56b4e9", "#000000"};
    return colours[index % std::size(colours)];
}

std::string to_svg(const LineChart& chart) {
    constexpr double height = 360, left = 60, right = chart_width - 150, bottom = height - 50;
    Point least{HUGE_VAL, 0};
    Point most;
    for (const Line& line : chart.lines) {
        for (const Point& point : line.points) {
            least.x = std::min(least.x, point.x);
            most = {std::max(most.x, point.x), std::max(most.y, point.y)};
        }
    }
    const Scale x =
        (chart.doubling_x ? doubling_scale : linear_scale)(std::min(least.x, most.x), most.x, left, right);
    const Scale y = linear_scale(0, most.y, bottom, title_height);

    Canvas canvas{chart.title, height};
    draw_x_ticks(canvas, x, chart.x_unit, title_height, bottom);
    canvas.text({(left + right) / 2, bottom + 34}, "middle", chart.x_label);
    for (const double tick : y.ticks) {
        canvas.rule({left, y(tick)}, {right, y(tick)}, tick == 0);
        canvas.text({left - 8, y(tick)}, "end", short_text(tick, chart.y_unit));
    }
    for (auto line = chart.lines.rbegin(); line != chart.lines.rend(); ++line)
        draw_line(canvas, chart, *line, x, y);
    draw_legend(canvas, chart.lines, {right + 16, title_height + 8});
    return std::move(canvas).finish();
}

std::string to_svg(const BarChart& chart) {
    constexpr double row = 22, letter_width = 7;
    double least = 0;
    double most = 0;
    std::size_t longest_name = 0;
    for (const Bar& bar : chart.bars) {
        least = std::min(least, total(bar));
        most = std::max(most, total(bar));
        longest_name = std::max(longest_name, bar.name.size());
    }
    const Scale x = linear_scale(least, most, 30 + letter_width * longest_name, chart_width - 70);
    const double top = title_height + (chart.part_names.empty() ? 0 : row);
    const double bottom = top + row * chart.bars.size();

    Canvas canvas{chart.title, bottom + 32};
    draw_x_ticks(canvas, x, chart.unit, top, bottom);
    for (std::size_t at = 0; at < chart.bars.size(); ++at)
        draw_bar(canvas, chart, chart.bars[at], x, top + row * (at + 0.5));
    double legend_x = x.first_pixel;
    for (std::size_t part = 0; part < chart.part_names.size(); ++part) {
        const std::string& name = chart.part_names[part];
        canvas.box({legend_x, title_height - 2}, {12, 12}, palette(part), name);
        canvas.text({legend_x + 17, title_height + 4}, "start", name);
        legend_x += 36 + letter_width * name.size();
    }
    return std::move(canvas).finish();
}

}  // namespace sluice::lab
