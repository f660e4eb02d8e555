#include "app/dataplane/link/neighbours.h"

#include <algorithm>

#include "app/dataplane/link/arp.h"
#include "app/dataplane/link/discovery.h"
#include "app/dataplane/link/ethernet.h"

namespace cuckoowall {
namespace {

// A neighbour that is there answers sooner than this. When a scan has opened every question, older
// ones make way, which also bounds the rate of broadcasts.
constexpr std::chrono::milliseconds kFairChance{100};

}  // namespace

Neighbours::Neighbours(PortId port, const Interface& interface, LinkOutput& output)
    : port_(port), interface_(&interface), output_(&output) {
  questions_.reserve(kMaxQuestions);
  held_.reserve(kMaxHeld);
}

void Neighbours::move_to(const Interface& interface) {
  // Another VLAN is another link, where the same addresses may be other hosts'.
  if (interface.vlan != interface_->vlan) {
    table_v4_.clear();
    table_v6_.clear();
  }
  interface_ = &interface;
}

void Neighbours::deliver(Packet& packet, const Address& hop) {
  if (const Mac* mac = visit_address(hop, [this](auto ip) { return use_stale(ip); })) {
    address_frame(packet, network_of(packet), *interface_, *mac);
    output_->forward(packet);
    return;
  }
  // Half of the room is kept for the first packet of each question.
  Question* question = open_question(hop);
  const size_t limit = question != nullptr && question->held == 0 ? kMaxHeld : kMaxHeld / 2;
  if (question == nullptr || question->held == kMaxHeldForOne || held_.size() >= limit) {
    output_->drop(packet, DropReason::no_neighbour);
    return;
  }
  ++question->held;
  held_.push_back({packet, hop});
}

template <class Ip>
const Mac* Neighbours::use_stale(Ip address) {
  auto* entry = table<Ip>().find(address);
  if (entry == nullptr) return nullptr;
  if (second_ >= entry->fresh_until + kUsableFor.count()) {
    *entry = {};
    return nullptr;
  }
  // Its packets take the fast path again until the question is closed, one way or the other.
  if (open_question(address) != nullptr) {
    entry->fresh_until = second_ + kAttempts * kAskEvery.count() + 1;
  }
  return &entry->mac;
}

void Neighbours::ask(const Address& neighbour) { open_question(neighbour); }

void Neighbours::learn(const Sighting& sighting) {
  const Mac* mac = visit_address(sighting.address, [&](auto ip) { return record(ip, sighting); });
  if (mac == nullptr) return;
  if (Question* question = find_question(sighting.address)) close(*question, mac);
}

template <class Ip>
const Mac* Neighbours::record(Ip address, const Sighting& sighting) {
  auto* entry = table<Ip>().find(address);
  if (entry == nullptr) {
    const bool wanted = sighting.kind == Sighting::Kind::direct || find_question(address);
    if (!wanted) return nullptr;
    entry = &table<Ip>().insert(address, interface_->routes<Ip>().gateway);
  } else if (sighting.kind == Sighting::Kind::modest && entry->mac != sighting.mac) {
    return nullptr;
  }
  entry->mac = sighting.mac;
  entry->fresh_until = second_ + kFreshFor.count();
  return &entry->mac;
}

void Neighbours::tick(Time now) {
  now_ = now;
  second_ = std::chrono::floor<std::chrono::seconds>(now.time_since_epoch()).count();
  for (size_t i = 0; i < questions_.size();) {
    Question& question = questions_[i];
    if (now >= question.opened + question.attempts * kAskEvery) {
      if (question.attempts == kAttempts) {
        visit_address(question.neighbour, [this]<class Ip>(Ip ip) { table<Ip>().erase(ip); });
        close(question, nullptr);
        continue;
      }
      put(question);
    }
    ++i;
  }
}

void Neighbours::drop_held() {
  while (!questions_.empty()) close(questions_.back(), nullptr);
}

Neighbours::Question* Neighbours::find_question(const Address& neighbour) {
  const auto found = std::ranges::find(questions_, neighbour, &Question::neighbour);
  return found == questions_.end() ? nullptr : &*found;
}

Neighbours::Question* Neighbours::open_question(const Address& neighbour) {
  if (Question* question = find_question(neighbour)) return question;
  if (questions_.size() == kMaxQuestions) {
    const bool is_gateway = visit_address(
        neighbour, [this]<class Ip>(Ip ip) { return ip == interface_->routes<Ip>().gateway; });
    if (!is_gateway && now_ < questions_.front().opened + kFairChance) return nullptr;
    close(questions_.front(), nullptr);
  }
  questions_.push_back({neighbour, now_});
  put(questions_.back());
  return &questions_.back();
}

void Neighbours::put(Question& question) {
  ++question.attempts;
  visit_address(question.neighbour,
                [this](auto ip) { output_->send(port_, solicitation(*interface_, ip).bytes()); });
}

void Neighbours::close(Question& question, const Mac* answer) {
  const auto waits = [&](const Held& held) { return held.hop == question.neighbour; };
  for (Held& held : held_) {
    if (!waits(held)) continue;
    if (answer == nullptr) {
      output_->drop(held.packet, DropReason::no_neighbour);
    } else {
      address_frame(held.packet, network_of(held.packet), *interface_, *answer);
      output_->forward(held.packet);
    }
  }
  std::erase_if(held_, waits);
  questions_.erase(questions_.begin() + (&question - questions_.data()));
}

}  // namespace cuckoowall
