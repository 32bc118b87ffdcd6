make_customer
runs=()
for number in {1..20}; do
    truncate -s 1M own$number
    if ((number % 2)); then
        quod disk cat --host xl customer.qcow2 /var/log/big >got$number &
    else
        quod run --host xl --input customer.qcow2 --disk own$number -- \
            "fill xvdb 0 512 $number; mount xvda /d; cat /d/etc/hostname" >got$number &
    fi
    runs+=($!)
done
for run in "${runs[@]}"; do wait $run; done
for number in {1..20..2}; do cmp got$number tree/var/log/big; done
for number in {2..20..2}; do
    says customer got$number
    [ $(od -An -tu1 -N1 own$number) = $number ]
done
