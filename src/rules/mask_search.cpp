#include "sluice/rules/mask_search.hpp"

#include <algorithm>
#include <cmath>
#include <vector>

#include "sluice/rules/nodes.hpp"

namespace sluice::rules {
namespace {

using packet::Family;

constexpr std::size_t largest_sample = 4096;

/// The parts of a mask that are chosen together.
const std::array fields{
    Point::filled(src_lane, 2) | Point::filled(src_tail_lane, 6),
    Point::filled(dst_lane, 2) | Point::filled(dst_tail_lane, 6),
    Point::filled(dport_lane, 1),
    Point::filled(sport_lane, 1),
    Point::filled(protocol_lane, 1),
    Point::filled(interface_lane, 1),
};

/// A guess at the steps that a key takes among this many boxes. The constants here and in Judge::steps() are
/// fitted to ClassBench sets, and change speed alone.
float steps_among(float boxes) {
    if (boxes < 1) return 0;
    return boxes <= leaf_capacity ? 1 + 0.02F * boxes : 1.7F + 0.8F * std::log2(boxes / leaf_capacity);
}

/// Judges masks on a sample of the boxes.
class Judge {
public:
    Judge(std::span<const Box* const> boxes, packet::Family family) : family_(family) {
        const std::size_t size = std::min(boxes.size(), largest_sample);
        for (std::size_t i = 0; i < size; ++i) sample_.push_back(boxes[i * boxes.size() / size]);
        scale_ = static_cast<float>(boxes.size()) / size;
        counts_.resize(std::bit_ceil(8 * size));
        const auto total = [&](float count) { return count * steps_among(1 + (count - 1) * scale_); };
        for (std::size_t count = 0; count < size; ++count) added_.push_back(total(count + 1) - total(count));
    }

    /// The mean steps after a hash node with this mask, for keys that match the boxes equally often.
    float steps(const Point& mask) {
        return family_ == packet::Family::ipv4 ? steps<Family::ipv4>(mask) : steps<Family::ipv6>(mask);
    }

    /// What the boxes fix of a field, from least to most, and spread evenly over the boxes.
    [[nodiscard]] std::vector<Point> choices(const Point& field) const {
        std::vector<Point> all;
        all.reserve(sample_.size());
        for (const Box* box : sample_) all.push_back(box->fixed & field);
        std::ranges::sort(all);
        std::vector<Point> some;
        for (const float share : {0.F, 0.005F, 0.02F, 0.05F, 0.1F, 0.2F, 0.35F, 0.5F, 0.7F, 0.9F, 0.999F}) {
            const Point& choice = all[static_cast<std::size_t>(share * all.size())];
            if (some.empty() || some.back() != choice) some.push_back(choice);
        }
        return some;
    }

private:
    template <Family Version>
    float steps(const Point& mask) {
        std::ranges::fill(counts_, 0);
        float in_slots = 0;
        std::size_t rest = 0;
        std::size_t fullest = 0;
        for (const Box* box : sample_) {
            if (!box->fixed.includes(mask)) {
                ++rest;
                continue;
            }
            std::uint16_t& count = counts_[masked_hash<Version>(box->low.lanes.data(), mask.lanes.data()) &
                                           (counts_.size() - 1)];
            in_slots += added_[count++];
            fullest = std::max<std::size_t>(fullest, count);
        }
        const float size = sample_.size();
        if (rest == sample_.size() || fullest == sample_.size()) return INFINITY;
        const float hashed = size - rest;
        // Some keys that match in a slot go on to the rest, and some that match in the rest meet a full slot.
        return (in_slots + (rest + 0.05F * hashed) * steps_among(rest * scale_) + 0.2F * rest) / size;
    }

    packet::Family family_;
    std::vector<const Box*> sample_;
    float scale_ = 1;
    std::vector<std::uint16_t> counts_;
    std::vector<float> added_;  ///< What one more box adds to the steps of a slot that has so many.
};

}  // namespace

// Changes one field's part at a time for as long as that helps, from the narrowest mask and from a wide one.
std::optional<Point> choose_mask(std::span<const Box* const> boxes, packet::Family family) {
    Judge judge(boxes, family);
    std::array<std::vector<Point>, fields.size()> choices;
    Point narrow{}, wide{};
    for (std::size_t f = 0; f < fields.size(); ++f) {
        choices[f] = judge.choices(fields[f]);
        narrow = narrow | choices[f].front();
        wide = wide | choices[f][f < 2 ? choices[f].size() / 2 : 0];
    }
    std::optional<Point> best;
    float best_steps = INFINITY;
    for (Point mask : {narrow, wide}) {
        float steps = judge.steps(mask);
        for (unsigned tried = 0, since_gain = 0; since_gain < fields.size() && tried < 3 * fields.size();
             ++tried, ++since_gain) {
            const std::size_t f = tried % fields.size();
            for (const Point& choice : choices[f]) {
                const Point other = (mask ^ (mask & fields[f])) | choice;
                if (other == mask) continue;
                if (const float its_steps = judge.steps(other); its_steps < steps)
                    mask = other, steps = its_steps, since_gain = 0;
            }
        }
        if (steps < best_steps) best = mask, best_steps = steps;
    }
    return best_steps * leaf_capacity < boxes.size() ? best : std::nullopt;
}

}  // namespace sluice::rules
