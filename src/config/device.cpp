#include "sluice/config/device.hpp"

#include <algorithm>
#include <cctype>
#include <charconv>

#include <fmt/format.h>
#include <net/if.h>

#include "sections.hpp"
#include "sluice/text/names.hpp"

namespace sluice::config {
namespace {

constexpr text::Named<Driver> schemes[] = {{"linux:", Driver::kernel}, {"kernel:", Driver::tunnel}};
constexpr text::Named<BondMode> bond_modes[] = {{"lacp", BondMode::lacp},
                                                {"active-backup", BondMode::active_backup}};

/// `[DOMAIN:]BUS:DEVICE.FUNCTION` in its full, lower-case form.
std::optional<std::string> full_pci_address(std::string_view text) {
    std::string address = text::lower_case(text);
    if (std::ranges::count(address, ':') == 1) address.insert(0, "0000:");
    std::string shape = address;
    std::ranges::replace_if(shape, [](unsigned char letter) { return std::isxdigit(letter) != 0; }, 'h');
    // Domains behind Intel's VMD have five digits.
    if (address.find('h') == std::string::npos && (shape == "hhhh:hh:hh.h" || shape == "hhhhh:hh:hh.h"))
        return address;
    return std::nullopt;
}

bool is_kernel_name(std::string_view name) {
    return !name.empty() && name.size() < IFNAMSIZ &&
           name.find_first_of("/:, \t\n") == std::string_view::npos;
}

/// The driver that a virtual device's name selects; none if DPDK would not take it for a network device.
std::optional<Driver> vdev_driver(std::string_view name) {
    constexpr text::Named<Driver> drivers[] = {{"af_packet", Driver::af_packet},
                                               {"af_xdp", Driver::af_xdp},
                                               {"memif", Driver::memif},
                                               {"null", Driver::null},
                                               {"pcap", Driver::pcap},
                                               {"ring", Driver::ring},
                                               {"tap", Driver::tap},
                                               {"vhost", Driver::vhost},
                                               {"virtio_user", Driver::virtio_user}};
    if (name.find_first_of("= \t\n") != std::string_view::npos) return std::nullopt;
    if (name.starts_with("virtio_user")) return Driver::virtio_user;
    if (!name.starts_with("net_") && !name.starts_with("eth_")) return std::nullopt;
    for (const auto& [prefix, driver] : drivers) {
        if (name.substr(4).starts_with(prefix)) return driver;
    }
    return Driver::other;
}

/// `text` is empty, or has a comma before each argument.
std::vector<Device::Argument> parse_arguments(std::string_view text) {
    std::vector<Device::Argument> arguments;
    while (!text.empty()) {
        text.remove_prefix(1);
        const std::string_view argument = text.substr(0, text.find(','));
        text.remove_prefix(argument.size());
        const std::size_t equals = argument.find('=');
        arguments.push_back({std::string(argument.substr(0, equals))});
        if (equals != std::string_view::npos) arguments.back().value = argument.substr(equals + 1);
    }
    return arguments;
}

bool is_path(Driver driver, std::string_view key) {
    return key == "rx_pcap" || key == "tx_pcap" || (key == "iface" && driver == Driver::vhost) ||
           (key == "path" && driver == Driver::virtio_user);
}

}  // namespace

bool Device::operator==(const Device& other) const = default;

std::vector<std::string> Device::values(std::string_view key) const {
    std::vector<std::string> found;
    for (const Argument& argument : arguments) {
        if (argument.key == key && argument.value) found.push_back(*argument.value);
    }
    return found;
}

bool Device::is_set(std::string_view key) const {
    return std::ranges::count(values(key), "1") > 0;
}

unsigned Device::queues() const {
    unsigned count = 0;
    for (const char* key : {"rx_pcap", "rx_iface", "rx_iface_in"}) count += values(key).size();
    for (const char* key : {"queues", "qpairs", "queue_count"}) {
        for (const std::string& value : values(key))
            std::from_chars(value.data(), value.data() + value.size(), count);
    }
    return count;
}

std::optional<std::string> Device::kernel_name() const {
    if (driver == Driver::kernel) return name;
    const std::vector<std::string> names = values("iface");
    if ((driver == Driver::af_xdp || driver == Driver::af_packet) && !names.empty()) return names.front();
    return std::nullopt;
}

Device parse_device(std::string_view text) {
    for (const auto& [scheme, driver] : schemes) {
        if (!text::equal_ignoring_case(text.substr(0, scheme.size()), scheme)) continue;
        const std::string_view name = text.substr(scheme.size());
        if (is_kernel_name(name)) return {driver, std::string(name)};
        throw InputError(fmt::format(
            "{} cannot name a Linux interface: give 1 to 15 characters, as in {}eth0", quote(name), scheme));
    }
    const std::string_view name = text.substr(0, text.find(','));
    const std::vector<Device::Argument> arguments = parse_arguments(text.substr(name.size()));
    if (const auto address = full_pci_address(name)) return {Driver::pci, *address, arguments};
    if (const auto driver = vdev_driver(name)) return {*driver, std::string(name), arguments};
    throw InputError(
        fmt::format("{} is not a device: give linux:{} for a kernel interface, a PCI address such as "
                    "0000:03:00.0, or a DPDK virtual device such as net_null0",
                    quote(text), is_kernel_name(text) ? printable(text) : "NAME"));
}

std::string to_string(const Device& device) {
    std::string text = device.name;
    for (const auto& [scheme, driver] : schemes)
        if (driver == device.driver) text.insert(0, scheme);
    for (const auto& [name, mode] : bond_modes)
        if (device.driver == Driver::bond && mode == device.bond_mode) text = fmt::format("{} bond of", name);
    for (const Device& member : device.members) text += ' ' + to_string(member);
    for (const auto& [key, value] : device.arguments) text += ',' + key + (value ? '=' + *value : "");
    return text;
}

Device read_device(const YamlNode& value, Draft& draft) {
    (void)value.name();  // Refuses what is not a plain, printable string.
    Device device = value.as(parse_device);
    if (device.driver == Driver::pci) return device;
    for (auto& [key, text] : device.arguments) {
        if (!text || !is_path(device.driver, key)) continue;
        const std::filesystem::path path = draft.files.resolve(*text);
        if (key == "rx_pcap") draft.captures.push_back(path);
        if (key == "tx_pcap") draft.outputs.push_back({path, &value});
        text = path.string();
    }
    return device;
}

Device read_bond(const YamlNode& members, const YamlNode* mode, Draft& draft) {
    Device bond{Driver::bond};
    if (mode)
        bond.bond_mode =
            mode->as([](std::string_view text) { return text::choose("bond mode", text, bond_modes); });
    for (const YamlNode* item : members.items()) {
        Device& member = bond.members.emplace_back(read_device(*item, draft));
        if (member.driver == Driver::tunnel || member.driver == Driver::pcap)
            item->fail(quote(to_string(member)) + " cannot be in a bond: give a PCI address or linux:NAME");
        // net_af_packet reports no carrier, and lets the bonding driver overwrite the interface's MAC.
        if (const auto name = member.kernel_name(); name && member.driver == Driver::af_packet)
            member = {Driver::kernel, *name};
    }
    if (bond.members.empty())
        members.fail("'bond' is empty: list its members, as in [\"0000:03:00.0\", \"0000:03:00.1\"]");
    return bond;
}

}  // namespace sluice::config
