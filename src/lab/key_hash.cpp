#include "sluice/lab/key_hash.hpp"

#include <algorithm>
#include <functional>
#include <memory>
#include <stdexcept>

#include <openssl/evp.h>

namespace sluice::lab {
namespace {

class MessageDigest {
public:
    explicit MessageDigest(const char* name) : method_(EVP_MD_fetch(nullptr, name, nullptr), EVP_MD_free) {
        if (!method_ || !context_)
            throw std::runtime_error(std::string{"this OpenSSL does not offer "} + name);
    }

    packet::FlowHash operator()(const packet::FlowKey& key) const {
        const unsigned address = address_bytes(key.family());
        std::array<std::uint8_t, 37> tuple{};
        std::uint8_t* end = std::copy_n(key.src().bytes.data(), address, tuple.data());
        end = std::copy_n(key.dst().bytes.data(), address, end);
        packet::store(end, key.sport_be);
        packet::store(end + 2, key.dport_be);
        packet::store(end + 4, key.protocol);

        std::array<std::uint8_t, EVP_MAX_MD_SIZE> digest{};
        if (EVP_DigestInit_ex2(context_.get(), method_.get(), nullptr) != 1 ||
            EVP_DigestUpdate(context_.get(), tuple.data(), 2 * address + 5) != 1 ||
            EVP_DigestFinal_ex(context_.get(), digest.data(), nullptr) != 1) {
            throw std::runtime_error("OpenSSL failed to compute a digest");
        }
        return packet::FlowHash{packet::load_be32(digest.data())};
    }

private:
    std::unique_ptr<EVP_MD, void (*)(EVP_MD*)> method_;
    std::unique_ptr<EVP_MD_CTX, void (*)(EVP_MD_CTX*)> context_{EVP_MD_CTX_new(), EVP_MD_CTX_free};
};

}  // namespace

std::vector<packet::FlowHash> hash_keys(KeyHash kind, const std::vector<packet::FlowKey>& keys) {
    std::vector<packet::FlowHash> hashes(keys.size());
    const auto apply = [&](const auto& hash) {
        std::transform(keys.begin(), keys.end(), hashes.begin(), std::cref(hash));
    };
    switch (kind) {
        case KeyHash::crc32c: apply(packet::crc32c); break;
        case KeyHash::rss: apply(packet::toeplitz); break;
        case KeyHash::xor_fold: apply(packet::xor_fold); break;
        case KeyHash::md5: apply(MessageDigest{"MD5"}); break;
        case KeyHash::sha1: apply(MessageDigest{"SHA1"}); break;
    }
    return hashes;
}

}  // namespace sluice::lab
