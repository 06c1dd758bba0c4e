#include <fstream>

#include <gmock/gmock.h>
#include <rte_ethdev.h>

#include "sluice/packet/hash.hpp"
#include "sluice/port/ethdev_setup.hpp"
#include "sluice/port/preflight.hpp"

namespace sluice::port::devices_test {
namespace {

namespace fs = std::filesystem;
using config::Device;
using config::parse_device;
using testing::HasSubstr;
using testing::ThrowsMessage;

TEST(DeviceArguments, ReadsTheDriverAndItsQueues) {
    const Device xdp = parse_device("net_af_xdp3,iface=eth1,queue_count=4");
    EXPECT_EQ(xdp.driver, config::Driver::af_xdp);
    EXPECT_EQ(xdp.kernel_name(), "eth1");
    EXPECT_EQ(xdp.queues(), 4);
    const Device vhost = parse_device("eth_vhost0,iface=/run/virtio_user.sock");
    EXPECT_EQ(vhost.driver, config::Driver::vhost);
    EXPECT_FALSE(vhost.kernel_name());
    EXPECT_EQ(parse_device("virtio_user0,path=x").driver, config::Driver::virtio_user);
    EXPECT_EQ(parse_device("net_pcap0,rx_pcap=a,rx_pcap=b").queues(), 2);
}

TEST(EthdevConfiguration, AsksAPlainDeviceForNothing) {
    const rte_eth_conf conf = ethdev_configuration({}, {.mtu = 16000});
    EXPECT_EQ(conf.rxmode.offloads | conf.txmode.offloads, 0);
    EXPECT_EQ(conf.rxmode.mq_mode, RTE_ETH_MQ_RX_NONE);
}

TEST(EthdevConfiguration, TakesRssWithOurKeyAndTheChecksumOffload) {
    const rte_eth_dev_info nic{.rx_offload_capa = ~0ULL,
                               .tx_offload_capa = ~0ULL,
                               .hash_key_size = 52,
                               .flow_type_rss_offloads = RTE_ETH_RSS_IPV4 | RTE_ETH_RSS_L2_PAYLOAD};
    const rte_eth_conf conf = ethdev_configuration(nic, {.mtu = 9000});
    EXPECT_EQ(conf.rxmode.mq_mode, RTE_ETH_MQ_RX_RSS);
    EXPECT_EQ(conf.rxmode.offloads, RTE_ETH_RX_OFFLOAD_RSS_HASH);
    EXPECT_EQ(conf.txmode.offloads, 0);
    const rte_eth_rss_conf& rss = conf.rx_adv_conf.rss_conf;
    EXPECT_EQ(rss.rss_hf, RTE_ETH_RSS_IPV4);
    EXPECT_EQ(rss.rss_key_len, 52);
    EXPECT_TRUE(std::equal(packet::rss_key.begin(), packet::rss_key.end(), rss.rss_key));
    EXPECT_EQ(ethdev_configuration(nic, {.mtu = 16000}).txmode.offloads, RTE_ETH_TX_OFFLOAD_MULTI_SEGS);
}

TEST(Preflight, SaysWhatAPciDeviceLacks) {
    const fs::path root = fs::path{testing::TempDir()} / ("sluice-sysfs-" + std::to_string(getpid()));
    const fs::path folder = root / "sys/bus/pci/devices/0000:03:00.0";
    const config::Interface wan{.name = "wan", .device = parse_device("0000:03:00.0,key=1")};
    const auto check = [&] { preflight(wan, root); };
    const auto bind_to = [&](const std::string& driver) {
        fs::remove(folder / "driver");
        fs::create_symlink("../../drivers/" + driver, folder / "driver");
    };

    EXPECT_THAT(check, ThrowsMessage<InputError>(HasSubstr("there is no PCI device 0000:03:00.0;")));
    fs::create_directories(folder);
    EXPECT_THAT(check, ThrowsMessage<std::runtime_error>(HasSubstr("bound to no driver")));
    bind_to("ixgbe");
    EXPECT_THAT(check, ThrowsMessage<std::runtime_error>(HasSubstr("--bind=vfio-pci 0000:03:00.0")));
    std::ofstream{folder / "vendor"} << "0x1d0f\n";
    bind_to("uio_pci_generic");
    EXPECT_THAT(check, ThrowsMessage<std::runtime_error>(HasSubstr("igb_uio from Debian's dpdk-kmods-dkms")));
    for (const char* driver : {"vfio-pci", "igb_uio", "mlx5_core"}) {
        bind_to(driver);
        EXPECT_NO_THROW(check());
    }
    EXPECT_LT(numa_node_of(*wan.device, root), 0);
    std::ofstream{folder / "numa_node"} << "1\n";
    EXPECT_EQ(numa_node_of(*wan.device, root), 1);
    fs::remove_all(root);
}

}  // namespace
}  // namespace sluice::port::devices_test
