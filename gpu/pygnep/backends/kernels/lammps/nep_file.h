// Reads a nep.txt without Python. It takes the same models as formats/nep_txt.py, and the tests hold the two together.
#pragma once

#include <algorithm>
#include <cctype>
#include <cmath>
#include <locale>
#include <sstream>
#include <stdexcept>
#include <string>
#include <vector>

#include "tables.h"  // written by lammps_plugin/tables.py

namespace gnep {

// Something is wrong with the potential. The text is for the user.
struct BadPotential : std::runtime_error {
    using std::runtime_error::runtime_error;
};

inline std::string lower_case(std::string word) {
    for (char& letter : word) letter = char(std::tolower(static_cast<unsigned char>(letter)));
    return word;
}

// Returns 0 for a word that is not the symbol of an element.
inline int atomic_number(const std::string& word) {
    for (int i = 0; i < int(std::size(tables::symbols)); ++i)
        if (lower_case(word) == lower_case(tables::symbols[i])) return i + 1;
    return 0;
}

// The lines that hold something, with their numbers for messages.
class Lines {
public:
    using Words = std::vector<std::string>;

    Lines(const std::string& text, const std::string& source) : text(text), source(source) {
        if (text.find('\0') != text.npos) throw BadPotential(source + ": this is not plain text. Decompress it, or save it as UTF-8.");
        if (text.rfind("\xEF\xBB\xBF", 0) == 0) next = 3;
        converter.imbue(std::locale::classic());
    }

    [[noreturn]] void fail(const std::string& message) const {
        throw BadPotential(source + ", line " + std::to_string(std::max(line, 1)) + ": " + message);
    }

    Words header_words() {
        const Words found = words();
        if (found.empty()) fail("the file ends inside its header. Copy the whole nep.txt again.");
        return found;
    }

    std::vector<double> values(const std::string& keyword, const std::vector<int>& counts) {
        const Words found = header_words();
        if (lower_case(found[0]) != lower_case(keyword) || !std::count(counts.begin(), counts.end(), int(found.size()) - 1))
            fail("expected '" + keyword + "' and its numbers. Is this a nep.txt as GPUMD writes it?");
        std::vector<double> numbers;
        for (std::size_t i = 1; i < found.size(); ++i) numbers.push_back(number(found[i]));
        return numbers;
    }

    std::vector<int> counts(const std::string& keyword, const std::vector<int>& sizes) {
        const std::vector<double> numbers = values(keyword, sizes);
        for (const double value : numbers)
            if (value < 0 || value > 1e6 || value != std::floor(value)) fail("expected whole numbers from 0 on. Copy the nep.txt again.");
        return {numbers.begin(), numbers.end()};
    }

    // The count is a double, since a damaged header can call for more than an integer holds.
    std::vector<double> body(double count) {
        std::vector<double> numbers;
        std::string before, last;
        for (Words found; !(found = words()).empty();) {
            if (found.size() > 1) fail("expected one number on the line. Copy the nep.txt again.");
            numbers.push_back(number(found[0]));
            before = last, last = found[0];
        }
        if (double(numbers.size()) != count)
            fail("the header calls for " + std::to_string(std::llround(std::min(count, 1e18))) + " numbers, but " +
                 std::to_string(numbers.size()) + " follow. Copy the whole nep.txt again.");
        if (!is_space(text.back()) && length_from_point(last) < length_from_point(before))
            fail("the file seems truncated within the number " + quoted(last) + ". Copy it again or, if that number is whole, add the line end.");
        return numbers;
    }

    static std::string quoted(const std::string& word) { return "'" + word.substr(0, 40) + "'"; }

private:
    static bool is_space(char letter) { return static_cast<unsigned char>(letter) <= ' '; }
    static std::size_t length_from_point(const std::string& word) { return word.size() - std::min(word.find('.'), word.size()); }

    // Returns those of the next line that has any, or none at the end of the file.
    Words words() {
        Words found;
        while (found.empty() && next < text.size()) {
            const std::size_t end = std::min(text.find_first_of("\r\n", next), text.size());
            ++line;
            if (std::any_of(text.begin() + next, text.begin() + end, [](unsigned char letter) { return letter > 127; }))
                fail("a character is not ASCII. Copy the nep.txt itself, not its text from a web page or a word processor.");
            for (auto at = text.begin() + next, stop = text.begin() + end; (at = std::find_if_not(at, stop, is_space)) != stop;) {
                const auto start = at;
                at = std::find_if(at, stop, is_space);
                found.emplace_back(start, at);
            }
            next = end + (text.compare(end, 2, "\r\n") == 0 ? 2 : 1);
        }
        return found;
    }

    double number(const std::string& word) {
        std::string plain = lower_case(word);
        std::replace(plain.begin(), plain.end(), 'd', 'e');  // Fortran's exponent
        converter.clear(), converter.str(plain);
        double value;
        if (converter >> value && converter.eof() && std::isfinite(value)) return value;
        fail(quoted(word) + " is not a usable number. The file is damaged, or its training diverged. Copy the nep.txt again.");
    }

    const std::string &text, &source;
    std::size_t next = 0;
    int line = 0;
    std::istringstream converter;
};

// A nep.txt, with its numbers in the file's own order.
struct NepFile {
    int version;
    std::vector<int> elements;  // atomic numbers
    bool has_zbl;
    double zbl_inner = 0, zbl_outer = 0;
    enum { uniform, typewise, old_typewise, flexible } zbl_form = uniform;
    double zbl_factor = 0;
    std::vector<double> radial_cutoffs, angular_cutoffs;
    int radial_n, angular_n, radial_k, angular_k, l_max, neurons;  // counts, not last indices
    std::vector<int> many_body;                                    // places in tables::terms
    std::vector<double> networks, radial, angular, scaler, zbl_table;
    double bias;

    NepFile(const std::string& text, const std::string& source) {
        Lines lines(text, source);
        read_elements(lines);
        if (has_zbl) read_zbl(lines);
        read_cutoffs(lines);
        read_sizes(lines);
        read_body(lines);
    }

    int types() const { return int(elements.size()); }
    int descriptors() const { return radial_n + angular_n * (l_max + int(many_body.size())); }

private:
    void read_elements(Lines& lines) {
        const Lines::Words words = lines.header_words();
        const std::string tag = lower_case(words[0]), kind = tag.substr(0, 4);
        has_zbl = tag == kind + "_zbl";
        if ((kind != "nep3" && kind != "nep4" && kind != "nep5") || (tag != kind && !has_zbl))
            lines.fail(Lines::quoted(words[0]) + " is not a supported kind of model. Give a nep3, nep4 or nep5 potential, with or without ZBL.");
        version = kind[3] - '0';
        if (words.size() < 3 || words[1] != std::to_string(words.size() - 2)) lines.fail("expected the number of elements and then that many symbols.");
        for (std::size_t i = 2; i < words.size(); ++i) {
            const int number = atomic_number(words[i]);
            if (!number) lines.fail(Lines::quoted(words[i]) + " is not an element from H to Pu.");
            if (std::count(elements.begin(), elements.end(), number)) lines.fail("an element is listed twice.");
            elements.push_back(number);
        }
    }

    void read_zbl(Lines& lines) {
        const std::vector<double> values = lines.values("zbl", {2, 3});
        zbl_inner = values[0], zbl_outer = values[1];
        if (zbl_inner == 0 && zbl_outer == 0) zbl_form = flexible;
        else if (!(0 <= zbl_inner && zbl_inner < zbl_outer)) lines.fail("the ZBL radii must satisfy 0 <= inner < outer.");
        else if (values.size() == 3) zbl_form = typewise, zbl_factor = values[2];
    }

    void read_cutoffs(Lines& lines) {
        const std::vector<double> values = lines.values("cutoff", {2, 4, 7, 2 * types() + 2});
        // GPUMD 3.9.5 to 4.6 add radial, angular and ZBL factors. One that is not positive is off.
        if (values.size() == 7 && std::max(values[4], values[5]) > 0)
            lines.fail("the typewise cutoff factors of GPUMD 3.9.5 to 4.6 are not supported for the descriptor. Retrain without use_typewise_cutoff.");
        if (values.size() == 7 && values[6] > 0) {
            if (zbl_form == typewise) lines.fail("the zbl line has a typewise factor too. No version of GPUMD writes both; keep one.");
            if (zbl_form == uniform) zbl_form = old_typewise, zbl_factor = values[6];
        }
        const int step = int(values.size()) == 2 * types() + 2 ? 2 : 0;
        for (int type = 0; type < types(); ++type) {
            const double outer = values[step * type], inner = values[step * type + 1];
            if (!(0 < inner && inner <= outer && outer <= 100)) lines.fail("cutoffs must satisfy 0 < angular <= radial <= 100.");
            radial_cutoffs.push_back(outer), angular_cutoffs.push_back(inner);
        }
    }

    void read_sizes(Lines& lines) {
        const std::vector<int> n_max = lines.counts("n_max", {2}), basis_size = lines.counts("basis_size", {2});
        radial_n = n_max[0] + 1, angular_n = n_max[1] + 1, radial_k = basis_size[0] + 1, angular_k = basis_size[1] + 1;

        const std::vector<int> degrees = lines.counts("l_max", {1, 2, 3, 4, 5, 6, 7});
        l_max = degrees[0];
        if (l_max > 8) lines.fail("l_max must be from 0 to 8.");
        if (degrees.size() == 5 && degrees[4])
            lines.fail("the fifth number switches on the term 1122 of GPUMD 5.3, which is not supported, or the term 123 of later versions. "
                       "If it is 123, add '0 0' to the line.");
        for (int term = 0; term + 1 < int(degrees.size()); ++term) {
            if (!degrees[term + 1]) continue;
            const std::string name = tables::terms[term];
            const char highest = *std::max_element(name.begin(), name.end());
            if (l_max < highest - '0') lines.fail("the term " + name + " needs an l_max of at least " + highest + ".");
            many_body.push_back(term);
        }

        const std::vector<int> layers = lines.counts("ANN", {2});
        if (layers[1]) lines.fail("a second hidden layer is not supported.");
        if (!layers[0]) lines.fail("there must be a neuron.");
        neurons = layers[0];
    }

    void read_body(Lines& lines) {
        const double count = types(), pairs = count * count;
        const double in_networks = (version == 3 ? 1 : count) * ((descriptors() + 2.0) * neurons + (version == 5));
        const double in_radial = pairs * radial_n * radial_k, in_angular = pairs * angular_n * angular_k;
        const double in_table = zbl_form == flexible ? 5 * (pairs + count) : 0;
        const std::vector<double> numbers = lines.body(in_networks + 1 + in_radial + in_angular + descriptors() + in_table);
        auto next = numbers.begin();
        const auto take = [&](double size) {
            const auto first = next;
            next += std::ptrdiff_t(size);
            return std::vector<double>(first, next);
        };
        networks = take(in_networks), bias = *next++;
        radial = take(in_radial), angular = take(in_angular), scaler = take(descriptors()), zbl_table = take(in_table);
        for (std::size_t i = 0; i < zbl_table.size(); i += 10)
            if (!(0 <= zbl_table[i] && zbl_table[i] < zbl_table[i + 1])) lines.fail("each pair's ten ZBL numbers must start with radii 0 <= inner < outer.");
    }
};

}  // namespace gnep
