// Plain broadcasts over the testbed's ns-3 cell, to compare the built-in medium with.
//
// Standard input describes the cell. Then come the seconds to run and the hosts' jitter, and for each sender its
// station, the bytes of its packets and how many it offers a second. Prints each arrival and each drop.
#include "cell.h"

using namespace ns3;

int main()
{
    Cell cell(std::cin, [](int index) { std::cout << "dropped " << index << "\n"; });
    double seconds, jitter, rate;
    std::cin >> seconds >> jitter;
    auto random = CreateObject<UniformRandomVariable>();
    std::map<Address, int> stations;
    for (uint32_t index = 0; index < cell.devices.GetN(); index++) {
        stations[cell.Station(index)->GetAddress()] = index;
        cell.Station(index)->SetReceiveCallback(NetDevice::ReceiveCallback(
            [index, &stations](Ptr<NetDevice>, Ptr<const Packet> packet, uint16_t, const Address& from) {
                uint32_t number;
                packet->CopyData(reinterpret_cast<uint8_t*>(&number), sizeof number);
                std::cout << "arrived " << stations[from] << " " << index << " " << number << " "
                          << Simulator::Now().GetSeconds() << "\n";
                return true;
            }));
    }
    for (int sender, size; std::cin >> sender >> size >> rate;) {
        double at = -1;
        for (uint32_t number = 0; number < seconds * rate; number++) {
            if (at <= number / rate)
                at = number / rate + random->GetValue(0, jitter);
            Simulator::Schedule(Seconds(at), [&cell, sender, size, number] {
                auto packet = Create<Packet>(reinterpret_cast<const uint8_t*>(&number), sizeof number);
                packet->AddPaddingAtEnd(size - sizeof number);
                cell.Send(sender, packet, Mac48Address::GetBroadcast(), 0x0800);
            });
        }
    }
    Simulator::Stop(Seconds(seconds));
    Simulator::Run();
}
