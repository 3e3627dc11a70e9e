// Runs a cell whose stations are tap devices, each in a network namespace of its own.
//
// Standard input describes the cell. Then come the links' delay and jitter, the hosts' jitter, the path of the
// shared clock, the devices' name and the path of each station's namespace. Standard output is a stream of
// `Record`s. SIGUSR1 starts the timed events.
#include "cell.h"
#include "clock.h"

#include <csignal>
#include <cstring>
#include <fcntl.h>
#include <linux/if.h>
#include <linux/if_tun.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <unistd.h>

using namespace ns3;

namespace {

constexpr int64_t SECOND = 1000000000;
// A process that computes for longer than this lets the clock move on a tick.
constexpr int64_t LONGEST_HOLD = SECOND / 10;
constexpr size_t ETHERNET_HEADER = 14, LARGEST_FRAME = 2304;

enum Event : uint32_t { READY, SENT, DROPPED };

// Followed by `size` bytes: for SENT, the 802.11 frame.
struct Record {
    double time, airTime;
    uint32_t event, station, size, unused;
};

struct Tap {
    int file;
    Time handedOver;
    std::vector<std::vector<uint8_t>> arrived;
};

volatile std::sig_atomic_t startEvents = 0;

int Checked(int result, const std::string& what)
{
    if (result < 0) {
        std::cerr << what << ": " << std::strerror(errno) << std::endl;
        _exit(1);
    }
    return result;
}

int64_t Read(clockid_t clock)
{
    timespec time;
    clock_gettime(clock, &time);
    return time.tv_sec * SECOND + time.tv_nsec;
}

void Sleep(int64_t length)
{
    timespec time{length / SECOND, length % SECOND};
    nanosleep(&time, nullptr);
}

void Write(Event event, uint32_t station, Time airTime = Time(), Ptr<const Packet> frame = Create<Packet>())
{
    Record record{Simulator::Now().GetSeconds(), airTime.GetSeconds(), event, station, frame->GetSize(), 0};
    std::cout.write(reinterpret_cast<char*>(&record), sizeof record);
    frame->CopyData(&std::cout, record.size);
}

class Bridge {
public:
    explicit Bridge(std::istream& input) : cell(input, [](int index) { Write(DROPPED, index); })
    {
        std::string clockPath, device, space;
        input >> delay >> jitter >> hostJitter >> clockPath >> device;
        int file = Checked(open(clockPath.c_str(), O_RDWR), clockPath);
        Checked(ftruncate(file, sizeof *clock), clockPath);
        void* page = mmap(nullptr, sizeof *clock, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
        Checked(page == MAP_FAILED ? -1 : 0, clockPath);
        clock = static_cast<SharedClock*>(page);
        clock->wall_origin = Read(CLOCK_REALTIME);
        clock->monotonic_origin = due = Read(CLOCK_MONOTONIC);
        while (input >> space)
            Connect(OpenTap(space, device));
        Write(READY, 0);
        Simulator::ScheduleNow(&Bridge::Tick, this);
    }

private:
    Cell cell;
    double delay, jitter, hostJitter;
    SharedClock* clock;
    int64_t due;
    std::vector<Tap> taps;
    std::vector<int> statuses;
    Ptr<UniformRandomVariable> random = CreateObject<UniformRandomVariable>();

    static int OpenTap(const std::string& space, const std::string& name)
    {
        Checked(setns(Checked(open(space.c_str(), O_RDONLY), space), CLONE_NEWNET), space);
        int file = Checked(open("/dev/net/tun", O_RDWR | O_NONBLOCK), "/dev/net/tun");
        ifreq settings{};
        name.copy(settings.ifr_name, IFNAMSIZ - 1);
        settings.ifr_flags = IFF_TAP | IFF_NO_PI;
        Checked(ioctl(file, TUNSETIFF, &settings), "cannot make a tap device");
        return file;
    }

    void Connect(int file)
    {
        uint32_t index = taps.size();
        taps.push_back({file, Time(), {}});
        auto station = cell.Station(index);
        station->SetPromiscReceiveCallback(NetDevice::PromiscReceiveCallback(
            [this, index](Ptr<NetDevice>, Ptr<const Packet> packet, uint16_t protocol, const Address& from,
                          const Address& to, NetDevice::PacketType type) {
                if (type != NetDevice::PACKET_OTHERHOST)
                    Receive(index, packet, protocol, from, to);
                return true;
            }));
        WifiPhyBand band = station->GetPhy()->GetPhyBand();
        Callback<void, WifiConstPsduMap, WifiTxVector, double> onAir(
            [index, band](WifiConstPsduMap frames, WifiTxVector sentAs, double) {
                Time airTime = WifiPhy::CalculateTxDuration(frames, sentAs, band);
                Write(SENT, index, airTime, frames.begin()->second->GetPacket());
            });
        station->GetPhy()->TraceConnectWithoutContext("PhyTxPsduBegin", onAir);
    }

    void Receive(int index, Ptr<const Packet> packet, uint16_t protocol, const Address& from, const Address& to)
    {
        std::vector<uint8_t> frame(ETHERNET_HEADER + packet->GetSize());
        Mac48Address::ConvertFrom(to).CopyTo(&frame[0]);
        Mac48Address::ConvertFrom(from).CopyTo(&frame[6]);
        frame[12] = protocol >> 8;
        frame[13] = protocol & 0xFF;
        packet->CopyData(&frame[ETHERNET_HEADER], packet->GetSize());
        Simulator::Schedule(Seconds(delay + random->GetValue(0, jitter)),
                            [this, index, frame] { taps[index].arrived.push_back(frame); });
    }

    // The nodes see the new time and what has arrived, and act on it. The simulation then takes what they sent.
    void Tick()
    {
        std::cout.flush();
        int64_t early = due - Read(CLOCK_MONOTONIC);
        if (early > 0)
            Sleep(early);
        // Time that was lost is not made up, or the nodes would oversleep.
        due += TICK + std::max<int64_t>(0, -early);
        int64_t now = Simulator::Now().GetNanoSeconds();
        STORE(clock->tick_began[now / TICK % REMEMBERED_TICKS], Read(CLOCK_REALTIME));
        STORE(clock->now, now);
        for (Tap& tap : taps) {
            // A device that is not yet up refuses frames, as a radio that is off would.
            for (const auto& frame : tap.arrived)
                std::ignore = write(tap.file, frame.data(), frame.size());
            tap.arrived.clear();
        }
        AwaitProcesses();
        for (size_t index = 0; index < taps.size(); index++)
            Collect(index);
        if (startEvents) {
            startEvents = 0;
            cell.StartTimedEvents();
        }
        Simulator::Schedule(NanoSeconds(TICK), &Bridge::Tick, this);
    }

    void AwaitProcesses()
    {
        while (statuses.size() < MAX_PROCESSES && LOAD(clock->processes[statuses.size()])) {
            std::string path = "/proc/" + std::to_string(clock->processes[statuses.size()]) + "/stat";
            statuses.push_back(open(path.c_str(), O_RDONLY));
        }
        int64_t limit = Read(CLOCK_MONOTONIC) + LONGEST_HOLD;
        for (int status : statuses)
            while (Runnable(status) && Read(CLOCK_MONOTONIC) < limit)
                Sleep(TICK / 10);
    }

    // Whether the process's main thread is running, or waits only for a CPU.
    static bool Runnable(int status)
    {
        char line[64] = {};
        if (pread(status, line, sizeof line - 1, 0) <= 0)
            return false;
        const char* nameEnd = std::strrchr(line, ')');
        return nameEnd && nameEnd[2] == 'R';
    }

    void Collect(int index)
    {
        Tap& tap = taps[index];
        uint8_t frame[ETHERNET_HEADER + LARGEST_FRAME];
        ssize_t size;
        while ((size = read(tap.file, frame, sizeof frame)) > ssize_t(ETHERNET_HEADER)) {
            // Nodes that send in the same tick would otherwise always collide.
            if (tap.handedOver <= Simulator::Now())
                tap.handedOver = Simulator::Now() + Seconds(random->GetValue(0, hostJitter));
            Mac48Address to;
            to.CopyFrom(frame);
            auto packet = Create<Packet>(frame + ETHERNET_HEADER, size - ETHERNET_HEADER);
            uint16_t protocol = frame[12] << 8 | frame[13];
            Simulator::Schedule(tap.handedOver - Simulator::Now(),
                                [this, index, packet, to, protocol] { cell.Send(index, packet, to, protocol); });
        }
    }
};

} // namespace

int main()
{
    std::ios::sync_with_stdio(false);
    std::signal(SIGUSR1, [](int) { startEvents = 1; });
    Bridge bridge(std::cin);
    Simulator::Run();
}
